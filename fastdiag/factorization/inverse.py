"""What the factors of a `System` tell: its determinant, products with its inverse, and entries.

Where the system has a null space, these are the pseudodeterminant and the pseudoinverse.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from fastdiag.core import safety
from fastdiag.core.csr import unit_vectors, with_data
from fastdiag.core.lazy import cached_property
from fastdiag.core.limits import EPS
from fastdiag.factorization import errors
from fastdiag.factorization.numeric import VECTORS, NumericFactors
from fastdiag.factorization.system import System
from fastdiag_kernels.frontal.scaling import scale_entries

_REFINEMENTS, _MOST_STEPS = 3, 20
_LONG = float(np.finfo(np.longdouble).eps) / EPS  # 1 on some machines


class Answer(NamedTuple):
    """A value with its error. The same value may come with a bound, and then with an estimate."""

    value: np.ndarray
    error: float
    kind: str = "bound"


class Inverse:
    """Row i of the factorised matrix is row ``rows[i]`` of the system, if `rows` is not None."""

    def __init__(
        self, system: System, numeric: NumericFactors, rows: np.ndarray | None = None
    ) -> None:
        self.system, self.numeric, self.rows = system, numeric, rows
        self.errors = errors.Errors(system, numeric, rows)
        self._moved = None if rows is None else np.argsort(rows)

    @property
    def positive(self) -> bool:
        """Whether these are Cholesky's factors of a positive definite system."""
        return self.numeric.scaled.definite and self.system.sign > 0

    def columns(self, cols: np.ndarray) -> np.ndarray:
        """Where these columns of the inverse lie in that of the factorised matrix."""
        return cols if self._moved is None else self._moved[cols]

    def rayleigh_quotients(self) -> np.ndarray:
        """Points within the spectrum of a Hermitian A: Cholesky's pivots, or else its diagonal."""
        scaled, system = self.numeric.scaled, self.system
        if system.null or not scaled.definite:
            return system.matrix.diagonal.real
        scales = (scaled.left * scaled.right)[self.numeric.tree.order.rows]
        return self.numeric.record.pivots.real**2 / scales + system.pole.real

    def sign(self) -> complex:
        """The determinant over its magnitude."""
        numeric, n = self.numeric, self.system.n
        pivots, flips = numeric.record.pivots, np.count_nonzero(numeric.scaled.left < 0)
        if numeric.scaled.sides == 2:
            firsts = np.repeat(numeric.tree.fronts.starts[:-1], numeric.tree.widths)
            flips += np.count_nonzero(numeric.factors.swaps != np.arange(n) - firsts)
        if self.rows is not None:
            from scipy.sparse.csgraph import connected_components  # slow to import

            flips += (
                n - connected_components(sp.csr_array((np.ones(n), self.rows, np.arange(n + 1))))[0]
            )
        if pivots.dtype.kind != "c":
            return (-1.0) ** (flips + np.count_nonzero(pivots < 0))
        turn = np.prod(pivots / np.abs(pivots)) ** (3 - numeric.scaled.sides) * (-1.0) ** flips
        return complex(np.sign(turn.real)) if self.system.hermitian else turn / abs(turn)

    def log_modulus(self) -> Iterator[Answer]:
        """log |det| with a bound if there is one, and with an estimate if the factors are kept."""
        scaled, null = self.numeric.scaled, self.system.null
        logs = np.log(np.abs(self.numeric.record.pivots)) * (3 - scaled.sides)
        powers = sum(int(np.frexp(one)[1].sum()) - len(one) for one in (scaled.left, scaled.right))
        rest = np.array([-powers * np.log(2), -null.logarithm if null else 0.0])
        value, sizes = logs.sum() + rest.sum(), np.abs(logs).sum() + np.abs(rest).sum()
        rounding = EPS * ((np.log2(len(logs)) + 16) * sizes + 2 * len(logs))
        if np.isfinite(bound := self.errors.log_bound()):
            yield Answer(value, bound + rounding)
        if self.numeric.kept:
            yield Answer(value, self.errors.log_estimate() + rounding, "estimate")

    def grounded(self, vectors: np.ndarray, transposed: bool = False) -> np.ndarray:
        """One pass through the factors, with no refinement and no projection."""
        left, right = self.numeric.scaled.left, self.numeric.scaled.right
        if transposed:
            solved = self.numeric.solve(vectors, right, left, True)
            return solved if self._moved is None else solved[self._moved]
        return self.numeric.solve(vectors if self.rows is None else vectors[self.rows], left, right)

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """Solve with the caller's own matrix, by as much iterative refinement as that takes."""
        vectors = self.system.project(vectors)
        solved, last = self.grounded(vectors), 1.0
        steps = _MOST_STEPS if self.errors.is_skewed else int(not self.numeric.scaled.definite)
        for _ in range(steps):
            step = self.grounded(vectors - self.system.multiply(solved))
            solved += step
            change = np.fmax.reduce(np.abs(step).max(axis=0) / np.abs(solved).max(axis=0))
            if not EPS * last < change**2 < (last / 2) ** 2:  # the next step would gain nothing
                break
            last = change
        return self.system.project(solved)

    def contraction(self) -> float:
        """The factor by which refinement shrinks the effect of the skew part, by power steps."""
        if not self.errors.is_skewed or self.system.null:
            return 0.0
        vector, norms = errors.probes(np.ones(self.system.n))[:, :1], []
        for _ in range(4):
            vector = self.grounded(self.system.multiply(vector) - self.system.csr @ vector)
            norms.append(_longest(vector))
            vector /= norms[-1] or 1
        return float(np.sqrt(norms[-2] * norms[-1]))

    def sample(self, noise: np.ndarray) -> np.ndarray:
        """White noise to noise whose covariance is the inverse, from Cholesky's factors."""
        ones = np.ones(len(noise))
        drawn = self.numeric.solve(noise, ones, self.numeric.scaled.right, half=True)
        return self.system.project(drawn)

    def products(self, vectors: np.ndarray, transposed: bool = False) -> Iterator[Answer]:
        """The solution with errors from its residual, and then after each step of refinement."""
        system, csr = self.system, self.system.transposed if transposed else self.system.csr
        given, magnitudes = system.project(vectors), with_data(csr, np.abs(csr.data))
        solved, lengths = self.grounded(given, transposed), np.diff(csr.indptr)[:, None] + 4.0
        proven = self.errors.solve_bound() * system.matrix.defect < 0.5
        for turn in range(_REFINEMENTS):
            residual = given - system.multiply(solved, transposed)
            noise = EPS * (magnitudes @ np.abs(solved) + np.abs(vectors))
            if proven:
                yield self._bounded(solved, np.abs(residual) + 2 * lengths * noise)
            if proven and not turn:
                # In longer numbers the residual is no longer hidden by its own rounding.
                exact = system.residual(given, solved, transposed)
                step = self.grounded(exact, transposed)
                slack = _LONG * noise + EPS * (magnitudes @ np.abs(step) + np.abs(exact))
                rest = np.abs(exact - system.multiply(step, transposed))
                yield self._bounded(solved + step, rest + 2 * lengths * slack)
            hidden = (np.sqrt(lengths) * noise).max(axis=1)
            step, floor = self._refinement(solved, residual, hidden, transposed)
            change = 2 * float(np.abs(system.project(step)).max())
            yield Answer(system.project(solved), change + floor, "estimate")
            if change < floor:
                return
            solved = solved + step

    def _refinement(
        self, solved: np.ndarray, residual: np.ndarray, hidden: np.ndarray, transposed: bool
    ) -> tuple[np.ndarray, float]:
        """A step of iterative refinement, and an estimate of the error that no such step shows.

        Rounding hides a part of the residual, for which random vectors of the size `hidden` stand.
        """
        system = self.system
        hidden = hidden + system.perturbation * np.abs(solved).max(axis=1)
        both = self.grounded(np.hstack([residual, errors.probes(hidden)]), transposed)
        step, spread = np.split(both, [residual.shape[1]], axis=1)
        floor = safety.FACTORS * _longest(system.project(spread).T) / errors.PROBES**0.5
        if np.any(system.perturbation):  # unlike rounding, it may act alike on all rows
            coherent = system.project((system.perturbation * solved.T).T)
            floor += 2 * np.abs(system.project(self.grounded(coherent, transposed))).max()
        self.errors.require_regular()
        return step, floor

    def _bounded(self, solved: np.ndarray, residual: np.ndarray) -> Answer:
        """The solution with the error that follows from a bound on each entry of its residual."""
        norm, defect = self.errors.solve_bound(), self.system.matrix.defect
        skew = defect * _longest(solved) if np.any(self.system.perturbation) else 0.0
        error = norm * (_longest(residual) + skew) / (1 - norm * defect)
        return Answer(self.system.project(solved), error + EPS * float(np.abs(solved).max()))

    def selected(self, rows: np.ndarray, cols: np.ndarray, summed: bool) -> Iterator[Answer]:
        """These entries, which must lie on the tree, or else the diagonal, or its sum."""
        scaled, tree, listed = self.numeric.scaled, self.numeric.tree, bool(len(rows))
        if not listed and self.rows is not None:
            rows = cols = np.arange(self.system.n)
        diagonal, values, largest = self.numeric.invert(*tree.locate(rows, self.columns(cols)))
        bound = self.errors.inverse_bound(diagonal, largest)
        diagonal *= scaled.left * scaled.right
        sizes, n, gather = np.abs(diagonal), self.system.n, np.sum if summed else np.max
        if len(rows):
            left = scaled.left if self._moved is None else scaled.left[self._moved]
            reach = scale_entries(rows, cols, scaled.right, left, np.sqrt(sizes), values)
        else:
            values, rows = diagonal, np.arange(n)
            cols = rows
        values = self._projected(values, rows, cols)
        rounding = (np.log2(n) + 16) * EPS * np.abs(values).sum() if summed else 0.0
        value = values.sum() if summed else values
        if np.isfinite(error := bound * (reach if listed else gather(sizes))):
            yield Answer(value, error + rounding)
        yield Answer(value, gather(self._doubts(rows, cols, largest)) + rounding, "estimate")

    def by_columns(self, rows: np.ndarray, cols: np.ndarray) -> Iterator[Answer]:
        """Any entries, from a solve for each row, or for each column if those are fewer."""
        by_rows = len(np.unique(rows)) < len(np.unique(cols))
        lines, at = np.unique(rows if by_rows else cols, return_inverse=True)
        values = np.empty(len(rows), self.numeric.dtype)
        for first in range(0, len(lines), 2 * VECTORS):
            solved = self.grounded(
                unit_vectors(self.system.n, lines[first:][: 2 * VECTORS]), by_rows
            )
            mine = np.flatnonzero((at >= first) & (at < first + 2 * VECTORS))
            values[mine] = solved[(cols if by_rows else rows)[mine], at[mine] - first]
        error = self._doubts(rows, cols, 0.0).max()
        yield Answer(self._projected(values, rows, cols), error, "estimate")

    def _projected(self, values: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        if not (null := self.system.null):
            return values
        return values + null.correction(self._solved_basis, rows, cols)

    @cached_property
    def _solved_basis(self) -> np.ndarray:
        assert self.system.null is not None
        return self.grounded(self.system.null.basis)

    def _doubts(self, rows: np.ndarray, cols: np.ndarray, largest: float) -> np.ndarray:
        scaled, null = self.numeric.scaled, self.system.null
        across, down = map(np.sqrt, self.errors.inverse_estimate(largest))
        across, down = across * scaled.right, down * np.abs(scaled.left)
        down = down if self._moved is None else down[self._moved]
        if null:
            across, down = null.spread(across), null.spread(down)
        return across[rows] * down[cols]


def _longest(vectors: np.ndarray) -> float:
    """The greatest 2-norm of a column, without overflow."""
    sizes = np.abs(vectors)
    unit = float(sizes.max()) or 1.0
    sizes /= unit
    return unit * float(np.sqrt(np.einsum("ij,ij->j", sizes, sizes).max()))
