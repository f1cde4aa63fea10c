"""The dense method against matrices whose functions are known in closed form."""

import math

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

import fastdiag as fd
from oracles.dense import assert_covers, exponential, taylor

SCALARS = {"exp": np.exp, "log": np.log, "sqrt": np.sqrt, "inv": lambda x: 1 / x, "cos": np.cos}
quiet = pytest.mark.filterwarnings("ignore::fastdiag.ConvergenceWarning")


def with_spectrum(eigenvalues, f, phases=False):
    """A and f(A), both without rounding in the basis: its entries are powers of two."""
    basis = scipy.linalg.hadamard(len(eigenvalues)) / math.sqrt(len(eigenvalues))
    if phases:
        basis = basis * (1j ** np.arange(len(basis)))[:, None]
    return [(basis * values) @ basis.conj().T for values in (eigenvalues, f(eigenvalues))]


def check_all(A, f, exact, converged=True, **options):
    """Each quantity is within its error of the one read off `exact`."""
    options["method"] = "dense"
    rng = np.random.default_rng(0)
    rows, cols = rng.integers(len(exact), size=(2, 5))
    b = rng.standard_normal((len(exact), 2))
    results = [
        (fd.trace(A, f, **options), exact.trace()),
        (fd.diagonal(A, f, **options), exact.diagonal()),
        (fd.entries(A, f, rows, cols, **options), exact[rows, cols]),
        (fd.funm(A, f, **options), exact),
        (fd.apply(A, f, b, **options), exact @ b),
    ]
    for result, wanted in results:
        assert np.abs(np.asarray(result) - wanted).max() <= result.error
        assert result.converged or not converged
        assert result.degree is None
        assert np.iscomplexobj(exact) or not np.iscomplexobj(np.asarray(result))
    return [result for result, _ in results]


@pytest.mark.slow
@given(
    st.integers(0, 999), st.sampled_from([4, 16, 64]), st.sampled_from([*SCALARS]), st.booleans()
)
def test_hermitian_results_are_bounds(seed, n, name, phases):
    eigenvalues = np.random.default_rng(seed).integers(1, 4096, n) / 1024
    A, exact = with_spectrum(eigenvalues, SCALARS[name], phases)
    assert {one.error_kind for one in check_all(A, name, exact, atol=1e-10)} == {"bound"}


@pytest.mark.parametrize("f", ["sqrt", "entropy", lambda x: x**0.5])
@pytest.mark.parametrize("zeros", [1, 9])
def test_singular_semidefinite_matrix(f, zeros):
    eigenvalues = np.append(np.zeros(zeros), np.arange(1, 65 - zeros) / 64)
    scalar = (lambda x: -x * np.log(x + (x == 0))) if f == "entropy" else np.sqrt
    A, exact = with_spectrum(eigenvalues, scalar)
    check_all(A, f, exact)


@quiet
@pytest.mark.parametrize("power", [20, 35, 44])
@pytest.mark.parametrize("name", ["inv", "log"])
def test_error_grows_near_a_pole(name, power):
    A, exact = with_spectrum(np.append(2.0**-power, np.arange(1, 16) / 16), SCALARS[name])
    check_all(A, name, exact, converged=power == 20)


@pytest.mark.slow
@quiet
@given(st.integers(0, 999), st.integers(12, 24), st.sampled_from([4, 16, 64]), st.booleans())
def test_estimate_that_replaces_a_loose_bound_covers(seed, power, n, phases):
    eigenvalues = np.append(
        2.0**-power, np.random.default_rng(seed).integers(1, 4096, n - 1) / 1024
    )
    A, exact = with_spectrum(eigenvalues, SCALARS["inv"], phases)
    for rtol in 2.0 ** (power - 46), 2.0 ** (power - 44):
        check_all(A, "inv", exact, converged=False, rtol=rtol)


@pytest.mark.slow
def test_inverse_of_a_power_grid_converges(shared):
    A = scipy.io.mmread(shared / "matrices" / "1138_bus.mtx")
    result = fd.diagonal(A, "inv", method="dense")
    assert np.abs(result.value - np.linalg.inv(A.toarray()).diagonal()).max() <= result.error


@quiet
def test_discontinuous_function():
    def step(x):
        return 1.0 * (x > 0)

    A, exact = with_spectrum(np.arange(16) - 7.5, step)
    check_all(A, step, exact)
    A, exact = with_spectrum(np.arange(16) - 7.0, step)
    assert not any(one.converged for one in check_all(A, step, exact, converged=False))


def test_list_of_functions_has_an_error_for_each():
    A, exact = with_spectrum(np.arange(1.0, 17), np.exp)
    result = fd.diagonal(A, ["exp", "inv"], method="dense")
    wanted = [exact.diagonal(), np.linalg.inv(A).diagonal()]
    assert (np.abs(result.value - wanted).max(axis=1) <= result.error).all()
    assert result.error[1] < 1e-12


@pytest.mark.parametrize("points", [[0.0] * 5, [3.0] * 5, [1, -2, 0, 5], [1j, 2 - 1j, 0], [2.5]])
def test_diagonal_matrix(points):
    check_all(sp.diags_array(np.array(points) * 1.0), "exp", np.diag(np.exp(points)))


def test_large_diagonal_matrix_is_never_made_dense():
    result = fd.trace(2 * sp.eye_array(10**6), "log", rtol=1e-13, method="dense")
    assert abs(result.value - 10**6 * math.log(2)) <= result.error


def jordan(n, eigenvalue, derivative):
    """A Jordan block, with f of it from the derivatives of f."""
    exact = sum(derivative(k) / math.factorial(k) * np.eye(n, k=k) for k in range(n))
    return eigenvalue * np.eye(n) + np.eye(n, k=1), exact


@pytest.mark.parametrize("n", [2, 3, 8])
@pytest.mark.parametrize("f", ["exp", lambda x: np.exp(x)])
def test_defective_matrix_gets_a_bound(n, f):
    A, exact = jordan(n, 2.0, lambda k: math.exp(2))
    assert {one.error_kind for one in check_all(A, f, exact)} == {"bound"}


@quiet
@pytest.mark.parametrize("n", [2, 3, 5])
@pytest.mark.parametrize("f", ["inv", lambda x: 1 / x])
def test_defective_matrix_without_a_polynomial(n, f):
    A, exact = jordan(n, 0.25, lambda k: (-1) ** k * math.factorial(k) * 4.0 ** (k + 1))
    results = check_all(A, f, exact, converged=f == "inv")
    assert f != "inv" or {one.error_kind for one in results} == {"estimate"}


@pytest.mark.slow
@given(st.integers(0, 999), st.integers(2, 12), st.booleans())
def test_square_root_of_an_unsymmetric_square(seed, n, imaginary):
    steps = np.random.default_rng(seed).integers(-8, 9, (2, n, n)) / 16
    root = steps[0] + 1j * steps[1] if imaginary else steps[0]
    root += np.ceil(0.2 - np.linalg.eigvals(root).real.min()) * np.eye(n)
    check_all(root @ root, "sqrt", root)


def test_imaginary_part_is_kept():
    A = np.array([[0.0, 30.0], [0.0, 1.0]])
    exact = np.array([[-1j, 30 * (1 / (1j - 1) + 1j)], [0, 1 / (1j - 1)]])
    check_all(A, fd.functions.resolvent(1j), exact)
    check_all(A, lambda x: 1 / (1j - x), exact)


@pytest.mark.parametrize(
    ("A", "f", "words"),
    [
        ([[1, 1], [1, 1]], "inv", "singularity at 0"),
        ([[1, 1], [1, 1]], "log", "not positive definite"),
        ([[1, 2], [2, 1]], "sqrt", "not positive definite"),
        ([[1, 0], [0, -1]], "log", "not positive definite"),
        ([[1j, 0], [0, -1]], "log", "from 0 down"),
        ([[1, 2], [3, 6]], "inv", "A is singular"),
        ([[1, 2], [3, 6]], "log", "A is singular"),
        ([[1, 2], [3, 4]], "log", "negative eigenvalue"),
        ([[-2, 1], [-1, 0]], "sqrt", "negative eigenvalue"),
        ([[1, 2], [3, 4]], lambda x: np.log(x), "NaN"),
        ([[800, 1], [1, 0]], "exp", "overflows"),
        ([[800, 1], [2, 0]], "exp", "overflows"),
    ],
)
def test_undefined_function_is_named(A, f, words):
    with pytest.raises(ValueError, match=words):
        fd.diagonal(np.array(A), f, method="dense")


@pytest.mark.parametrize("A", [[[2, 1], [1, 2]], [[1, 0], [0, 3]]])
def test_promise_is_checked(A):
    assert fd.trace(np.array(A), "exp", spectrum=(1, 3), method="dense").converged
    with pytest.raises(ValueError, match="spectrum.*is wrong"):
        fd.trace(np.array(A), "exp", spectrum=(1, 2.9), method="dense")


@pytest.mark.parametrize("A", [[[2.0, 1], [1, 2]], [[2.0, 1], [0, 2]], [[1, 1j], [2, 0]]])
def test_small_operator(A):
    exact = sum(np.linalg.matrix_power(A, k) / float(math.factorial(k)) for k in range(40))
    operator = aslinearoperator(np.array(A))
    trace = fd.trace(operator, "exp", method="dense")
    product = fd.apply(operator, "exp", [1, 2], method="dense")
    assert abs(trace.value - exact.trace()) <= trace.error
    assert np.abs(product.value - exact @ [1, 2]).max() <= product.error
    diagonal = fd.diagonal(operator, "exp", method="dense")
    assert np.abs(diagonal.value - exact.diagonal()).max() <= diagonal.error
    with pytest.raises(ValueError, match="LinearOperator"):
        fd.funm(operator, "exp", method="dense")


def test_far_entry_converges_by_the_diagonal():
    path = sp.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(60, 60))
    assert fd.entries(path, "exp", [0], [59], method="dense").converged
    assert fd.funm(path, "exp", method="dense").value[0, 59] == 0


def test_large_matrix_is_refused_before_it_is_made_dense():
    with pytest.raises(fd.LimitError, match="max_memory"):
        fd.trace(sp.eye_array(10**4, k=1), "exp", method="dense", max_memory=1e8)


@pytest.mark.slow
@pytest.mark.parametrize("t", [1.0, -0.3, 1e-9, 6.0])
@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize("n", [2, 16, 17, 64])
def test_the_short_way_for_tiny_exponentials_keeps_its_bound(n, positive, t):
    array = np.random.default_rng(n).uniform(positive - 1, 1, (n, n)) / n * 3
    exact = taylor(array, t, np.identity(n)).real
    for call, read in (fd.funm, np.asarray), (fd.trace, np.trace), (fd.diagonal, np.diag):
        result = call(array, fd.functions.exp(t), rtol=1e-9)
        assert_covers(result, read(exact))
        # At t = 6 its bound may miss the tolerance, and the planner then takes over.
        assert t == 6 or (result.method, result.error_kind) == ("dense", "bound")


@pytest.mark.slow
def test_products_by_panels_agree_with_lapack():
    A = sp.csr_array(sp.diags_array([0.3, -1.0, 0.9], offsets=[-1, 0, 1], shape=(400, 400)))
    for one in A, A + A.T:
        assert_covers(fd.funm(one, "exp", method="dense"), exponential(one))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fastdiag.ConvergenceWarning")
@pytest.mark.parametrize("method", ["dense", "krylov"])
def test_a_callable_that_is_analytic_only_on_the_axis_shows_its_slope_at_a_jordan_block(method):
    for seed in range(40):
        rng = np.random.default_rng(seed)
        b, nilpotent = rng.standard_normal(2), rng.integers(1, 40) * np.array([[-1, 1], [-1, 1]])
        A = 1.25 * np.identity(2) + nilpotent
        result = fd.apply(A, lambda x: np.abs(x - 1), b, method=method)
        assert np.abs(result.value - (b / 4 + nilpotent @ b)).max() <= result.error


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fastdiag.ConvergenceWarning")
@pytest.mark.parametrize("method", ["krylov", "sweep", "ball", "dense"])
@pytest.mark.parametrize("value", [0.7, 0.7 - 0.1j])
def test_the_rounding_in_a_callable_counts_where_the_spectrum_is_one_point(method, value):
    A, x = value * np.identity(3), value / 2**30
    result = fd.entries(A, lambda x: np.log(1 + x / 2**30), [0], [0], method=method)
    assert abs(result.value[0] - (x - x * x / 2)) <= result.error < 1e-13
