import subprocess
import sys

import numpy as np
import pytest
import scipy.linalg

import fastdiag as fd
from oracles import sets

pytest.importorskip("matplotlib").use("Agg")
plt = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def covered(bars):
    """The integers under the bars of a collection."""
    edges = [path.vertices[:, 0] for path in bars.get_paths()]
    return {x for edge in edges for x in range(round(min(edge) + 0.5), round(max(edge) + 0.5))}


def test_the_spread_shows_each_power():
    ax = plt.subplots()[1]
    assert fd.plot.spread(fd.gallery.multidiagonal(60, [-9, 1, 2, 25], rng=0), 4, ax=ax) is ax
    assert [covered(bars) for bars in ax.collections[1::2]] == sets.powers([-9, 1, 2, 25], 60, 4)[
        1:
    ]


def test_delta_shows_the_set():
    ax = fd.plot.delta(fd.DiagonalPattern([-10, -1, 1, 10], 100), 44, 45, 3)
    assert covered(ax.collections[1]) == sets.delta([-10, -1, 1, 10], 100, 44, 45, 3)


@pytest.mark.parametrize("offsets, n", [([], 5), ([3], 5), ([1 - 10**9, -1, 1, 10**9 - 1], 10**9)])
def test_empty_and_huge_patterns_can_be_drawn(offsets, n):
    pattern = fd.DiagonalPattern(offsets, n)
    for ax in fd.plot.spread(pattern, 3), fd.plot.delta(pattern, 0, 1, 3):
        ax.figure.canvas.draw()


def test_rows_share_a_colour_where_they_share_a_part():
    parts = np.arange(60) % 7
    colours = np.asarray(fd.plot.partition(parts, (6, 10)).images[0].get_array()).reshape(60, 3)
    assert ((colours[:, None] == colours).all(axis=2) == (parts[:, None] == parts)).all()


@pytest.mark.parametrize("quantity, part", [(fd.diagonal, np.diag), (fd.funm, np.asarray)])
def test_convergence_shows_the_true_and_the_reported_error(quantity, part):
    A = fd.gallery.lattice(30, disorder=1, rng=0)
    exact = part(scipy.linalg.expm(A.toarray()))
    results = [quantity(A, "exp", degree=k) for k in (2, 4, 6)]
    true, reported = fd.plot.convergence(results[::-1], exact).lines
    assert true.get_xdata().tolist() == [2, 4, 6]
    assert true.get_ydata().tolist() == [np.abs(one.value - exact).max() for one in results]
    assert reported.get_ydata().tolist() == [one.error for one in results]


def test_a_diagonal_is_a_line_a_plane_or_the_middle_plane():
    values = np.arange(24.0)
    assert (fd.plot.diagonal(values).lines[0].get_ydata() == values).all()
    assert (fd.plot.diagonal(1j * values, (4, 6)).images[0].get_array().ravel() == values).all()
    assert (fd.plot.diagonal(values, (3, 2, 4)).images[0].get_array().ravel() == values[8:16]).all()


@pytest.mark.parametrize(
    "call, error, words",
    [
        (lambda: fd.plot.spread(np.eye(3), 0), ValueError, "k must be at least 1"),
        (lambda: fd.plot.delta(np.eye(3), 3, 0, 1), ValueError, "i = 3 is out of range"),
        (lambda: fd.plot.partition([0.5]), TypeError, "parts must hold integers"),
        (lambda: fd.plot.diagonal(np.ones(6), (2, 2)), ValueError, "product is 6"),
        (lambda: fd.plot.diagonal(np.ones((2, 2))), ValueError, "one number a row"),
        (lambda: fd.plot.convergence([1.0], 1.0), ValueError, "degree=k"),
    ],
)
def test_bad_input_is_named_and_leaves_no_figure(call, error, words):
    with pytest.raises(error, match=words):
        call()
    assert not plt.get_fignums()


@pytest.mark.slow
def test_matplotlib_is_imported_on_use_and_its_absence_names_the_extra(monkeypatch):
    code = "import sys, fastdiag.plot; sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"pip install .*\[plot\]"):
        fd.plot.diagonal([1.0])


def test_a_density_has_its_error_as_a_band():
    energies = np.array([1.0, -1.0, 0.0])
    result = fd.density(fd.gallery.lattice(9), energies, 0.5, [0, 4], degree=6)
    ax = fd.plot.density(energies, result)
    assert ax.lines[1].get_ydata().tolist() == result.value[[1, 2, 0], 1].tolist()
    top = ax.collections[1].get_paths()[0].vertices[:, 1].max()
    assert top == result.value[:, 1].max() + result.error
    with pytest.raises(ValueError, match="pass those"):
        fd.plot.density(energies[:2], result)
