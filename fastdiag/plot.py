"""Pictures of patterns and results. They need the ``plot`` extra, which is matplotlib.

Each function draws on `ax`, or on a new figure, and returns the Axes.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from fastdiag.api.diagonal_pattern import DiagonalPattern
from fastdiag.api.signatures import MatrixLike
from fastdiag.core import Result, checks
from fastdiag.core.errors import import_extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "delta", "density", "diagonal", "partition", "spread"]

_BLUE, _RED, _GREY = "#1f5fa8", "#c8452d", "#e3e3e3"
_RESOLUTION = 1500  # gaps narrower than a picture's width over this number are not drawn


def spread(A: MatrixLike | DiagonalPattern, k: int, *, ax: "Axes | None" = None) -> "Axes":
    """The diagonals of A, A^2, ..., A^k, on top of the band that the bandwidth alone would give.

    Parameters
    ----------
    A
        A matrix or a `DiagonalPattern`.
    k
        The highest power.

    Examples
    --------
    >>> spread(DiagonalPattern([0, 1, 2, 3, 50, 100], 1000), 8).get_title()
    'Nonzero diagonals of $A^k$'
    """
    pattern, k, ax = _pattern(A), checks.count("k", k, least=1), _axes(ax)
    limit, (low, high) = pattern.n - 1, np.sort(np.append(pattern.offsets, 0))[[0, -1]].tolist()
    gap = min(k * (high - low), 2 * limit) / _RESOLUTION
    for power in range(1, k + 1):
        left, right, row = max(power * low, -limit), min(power * high, limit), (power - 0.4, 0.8)
        band = ax.broken_barh([(left - 0.5, right - left + 1)], row, color=_GREY, linewidth=0)
        starts, stops = _runs(pattern.power(power), gap)
        bars = np.column_stack([starts, stops - starts])
        sums = ax.broken_barh(bars.tolist(), row, color=_BLUE, linewidth=0.6, snap=False)
    ax.legend([sums, band], ["$S_k$", "band"], loc="upper right" if high > -low else "upper left")
    ax.set(xlabel="diagonal $j - i$", ylabel="power $k$", ylim=(k + 0.6, 0.4))
    ax.set_title("Nonzero diagonals of $A^k$")
    ax.locator_params("y", integer=True)
    return ax


def delta(
    A: MatrixLike | DiagonalPattern, i: int, j: int, k: int, *, ax: "Axes | None" = None
) -> "Axes":
    """The submatrix that entry (i, j) depends on at degree k, on the diagonals of A.

    `A` is a matrix or a `DiagonalPattern`.

    Examples
    --------
    >>> delta(DiagonalPattern([-30, -1, 1, 30], 900), 465, 465, 4).get_title()
    'Entry (465, 465) at $k$ = 4: 13 of 900 rows'
    """
    pattern = _pattern(A)
    indices, n, ax = pattern.delta(i, j, k), pattern.n, _axes(ax)
    collections = import_extra("matplotlib.collections", "plot")
    below, above = np.maximum(-pattern.offsets, 0), np.maximum(pattern.offsets, 0)
    ends = np.column_stack([above, below, n - 1 - below, n - 1 - above]).reshape(-1, 2, 2)
    ax.add_collection(collections.LineCollection(ends, colors=_RED, linewidths=0.5, zorder=1))
    starts, stops = _runs(indices, 3 * n / _RESOLUTION)
    sides = np.column_stack([starts, stops - starts]).tolist()
    for side in sides:
        ax.broken_barh(sides, side, color=_BLUE, linewidth=1, snap=False, zorder=2)
    ax.plot(j, i, "o", color="black", markerfacecolor="none", markersize=9, zorder=3)
    ax.set(xlim=(-0.5, n - 0.5), ylim=(n - 0.5, -0.5), aspect="equal")
    ax.set(xlabel="column", ylabel="row")
    ax.set_title(f"Entry ({i}, {j}) at $k$ = {k}: {len(indices)} of {n} rows")
    return ax


def partition(
    parts: ArrayLike, shape: Sequence[int] | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """A partition with a colour for each part, and the first part in black.

    Parameters
    ----------
    parts : array_like of int
        The part of each row, as from `DiagonalPattern.partition`.
    shape : tuple of int, optional
        The sides of the lattice; of three, the middle plane is shown. Without it, the part is
        drawn against the row.

    Examples
    --------
    >>> partition(DiagonalPattern([-1, 1], 20).partition(2)).get_title()
    '3 parts'
    """
    labels = np.asarray(parts)
    if labels.dtype.kind not in "iu":
        raise TypeError(f"parts must hold integers, not dtype {labels.dtype}")
    sites, ax = _on_lattice("parts", labels, shape), _axes(ax)
    # Steps of the golden ratio give consecutive parts very different hues.
    colours = import_extra("matplotlib", "plot").colormaps["hsv"](sites * 0.6180339887 % 1)
    colours = np.where(sites[..., None] == 0, 0, 0.45 + 0.5 * colours[..., :3])
    if sites.ndim == 1:
        ax.scatter(np.arange(len(sites)), sites, c=colours, s=12, rasterized=True)
        ax.set(xlabel="row", ylabel="part")
        ax.locator_params("y", integer=True)
    else:
        ax.imshow(colours)
    ax.set_title(f"{len(np.unique(labels))} parts")
    return ax


def convergence(
    results: Sequence[Result], exact: Any, *, label: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """The true error of some results against their degree, and the `error` that each reports.

    Parameters
    ----------
    results
        Of one problem at several degrees.
    exact
        The true value, or a far more accurate `Result`.
    label : str, optional
        For the legend; the default is the name of the method.

    Examples
    --------
    >>> import fastdiag as fd
    >>> A = fd.gallery.lattice(50)
    >>> results = [fd.diagonal(A, "exp", degree=k) for k in (2, 4, 6)]
    >>> convergence(results, fd.diagonal(A, "exp", rtol=1e-10)).get_xlabel()
    'degree $k$'
    """
    results = list(results) if np.iterable(results) else []
    if not results or any(getattr(result, "degree", None) is None for result in results):
        raise ValueError("results must be a list of Results with degrees; compute with degree=k")
    exact = exact.value if isinstance(exact, Result) else exact
    points = [(run.degree, _distance(run.value, exact), np.max(run.error)) for run in results]
    degrees, errors, claims = np.array(sorted(points)).T
    ax, name = _axes(ax), label or results[0].method
    (line,) = ax.plot(degrees, errors, "o-", markersize=4, label=f"{name}: true error")
    ax.plot(degrees, claims, "--", color=line.get_color(), label=f"{name}: {results[0].error_kind}")
    ax.set_yscale("log", nonpositive="mask")
    ax.set(xlabel="degree $k$", ylabel="largest absolute error")
    ax.locator_params("x", integer=True)
    ax.legend()
    return ax


def diagonal(
    values: Any, shape: Sequence[int] | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """A diagonal as an image of its lattice. Complex values show their magnitude.

    Parameters
    ----------
    values : Result or array_like
        One number for each row.
    shape : tuple of int, optional
        The sides of the lattice; of three, the middle plane is shown. Without it, the values are
        drawn against the row.

    Examples
    --------
    >>> diagonal(np.arange(6.0), (2, 3)).images[0].get_array().shape
    (2, 3)
    """
    values, name = np.asarray(values), "$f(A)_{ii}$"
    if np.iscomplexobj(values):
        values, name = np.abs(values), "$|f(A)_{ii}|$"
    sites, ax = _on_lattice("values", values, shape), _axes(ax)
    if sites.ndim == 1:
        ax.plot(sites, color=_BLUE, linewidth=1)
        ax.set(xlabel="row $i$", ylabel=name)
    else:
        ax.figure.colorbar(ax.imshow(sites, cmap="magma"), ax=ax, label=name)
    return ax


def density(
    energies: ArrayLike, result: Result, *, label: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """A density of states, with its error as a band. Local densities get a curve each.

    Parameters
    ----------
    energies, result
        The argument and the result of `fastdiag.density`.
    label : str, optional
        For a legend.

    Examples
    --------
    >>> import fastdiag as fd
    >>> energies = np.linspace(-3, 3, 50)
    >>> density(energies, fd.density(fd.gallery.lattice(100), energies, 0.2)).get_xlabel()
    'energy'
    """
    if not isinstance(result, Result):
        raise TypeError(f"result must be a Result of fd.density, not {type(result).__name__}")
    energies, values = np.asarray(energies), np.asarray(result)
    if energies.ndim != 1 or values.shape[:1] != energies.shape or values.ndim > 2:
        raise ValueError(
            f"energies has shape {energies.shape}, but result is for {values.shape[:1]}; "
            "pass those that fd.density got"
        )
    order, ax, error = np.argsort(energies), _axes(ax), np.max(result.error)
    for at, curve in enumerate(values.reshape(len(values), -1)[order].T):
        (line,) = ax.plot(energies[order], curve, linewidth=1, label=None if at else label)
        band = np.maximum(curve - error, 0), curve + error
        ax.fill_between(energies[order], *band, color=line.get_color(), alpha=0.25, linewidth=0)
    ax.set(xlabel="energy", ylabel=("local " if values.ndim == 2 else "") + "density of states")
    if label:
        ax.legend()
    return ax


def _axes(ax: "Axes | None") -> "Axes":
    if ax is None:
        return import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    return ax


def _pattern(A: MatrixLike | DiagonalPattern) -> DiagonalPattern:
    return A if isinstance(A, DiagonalPattern) else DiagonalPattern.from_matrix(A)


def _runs(members: np.ndarray, gap: float) -> tuple[np.ndarray, np.ndarray]:
    """The edges of the intervals that sorted integers fill, bridging gaps up to `gap`."""
    breaks = np.flatnonzero(np.diff(members) > 1 + gap)
    starts, stops = np.append(members[:1], members[breaks + 1]), members[breaks]
    return starts - 0.5, np.append(stops, members[-1:]) + 0.5


def _on_lattice(name: str, values: np.ndarray, shape: Sequence[int] | None) -> np.ndarray:
    """The values as a line or a plane of sites. Of three dimensions, this is the middle plane."""
    if values.ndim != 1:
        raise ValueError(f"{name} must have one number a row, but its shape is {values.shape}")
    if shape is None:
        return values
    sides = [checks.count("shape", side, least=1) for side in np.atleast_1d(shape)]
    if not 1 <= len(sides) <= 3 or math.prod(sides) != len(values):
        raise ValueError(
            f"shape must be 1 to 3 sides whose product is {len(values)}, but it is {shape!r}"
        )
    sites = values.reshape(sides)
    return sites[sides[0] // 2] if len(sides) == 3 else sites


def _distance(value: Any, exact: Any) -> float:
    """The largest absolute difference between two values, dense or sparse."""
    if np.shape(value) != np.shape(exact):
        raise ValueError(f"exact must have shape {np.shape(value)}, not {np.shape(exact)}")
    value, exact = (side.tocsr() if hasattr(side, "tocsr") else side for side in (value, exact))
    difference = value - exact if sp.issparse(exact) else np.asarray(value - np.asarray(exact))
    return float(abs(difference).max())
