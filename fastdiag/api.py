"""The quantities of f(A) that users ask for."""

from typing import Any

import numpy as np

from fastdiag.answering import answer
from fastdiag.posing import is_list, pose, pose_apply, pose_entries
from fastdiag.result import Result


def trace(A: Any, f: Any, **options: Any) -> Result:
    """The trace of f(A).

    Work stops when ``error <= max(atol, rtol * scale)``, where `scale` is the largest magnitude in
    the value. The options below are the same for every quantity.

    Parameters
    ----------
    A
        A square scipy sparse matrix, NumPy array, `Toeplitz`, networkx graph or ``LinearOperator``.
    f
        A name (``"exp"``, ``"log"``, ``"sqrt"``, ``"invsqrt"``, ``"inv"``, ``"cos"``, ``"sin"``,
        ``"entropy"``), one of `fastdiag.functions`, a callable that maps an array elementwise, or a
        list of those, which share one pass over A.
    rtol, atol : float, default 1e-6 and 0
        The tolerance.
    method : str, default "auto"
        The name of a method, to force it. `plan` lists them.
    degree : int, optional
        The paper's k, in place of the tolerance. `error` stays honest, and nothing warns.
    samples : int, "bound" or "observed", optional
        Random probes per part, or the rule that chooses their number.
    spectrum : (float, float), optional
        Your promise that the eigenvalues of a Hermitian A lie in this interval.
    rng : int or numpy.random.Generator, optional
        The source of random probes.
    progress : bool, optional
        Forces the progress bar on or off.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Runs the chunks of work, in place of this process's threads.
    max_work, max_memory : float, optional
        Caps in operations (default 1e13) and in bytes (default half of the machine's).

    Returns
    -------
    Result
        Its value is a scalar, or one for each function in a list.

    Examples
    --------
    >>> A = np.array([[2.0, 1.0], [1.0, 2.0]])
    >>> round(float(trace(A, "inv")), 5)
    1.33333
    """
    return answer(pose("trace", A, f, options), is_list(f))


def diagonal(A: Any, f: Any, **options: Any) -> Result:
    """The diagonal of f(A), with shape (n,), or one row for each function in a list.

    The arguments are those of `trace`, but A must have entries.

    Examples
    --------
    >>> diagonal(np.array([[0.0, 1.0], [1.0, 0.0]]), "exp").value.round(4)
    array([1.5431, 1.5431])
    """
    return answer(pose("diagonal", A, f, options), is_list(f))


def entries(A: Any, f: Any, rows: Any, cols: Any, **options: Any) -> Result:
    """The entries ``f(A)[rows, cols]``, shaped like `rows`. Indices start at 0.

    The other arguments are those of `trace`. The scale for `rtol` takes in the diagonal entries of
    these rows, so that a far, tiny entry converges.

    Examples
    --------
    >>> entries(np.array([[0.0, 1.0], [0.0, 0.0]]), "exp", [0, 1], [1, 0]).value.round(4) + 0
    array([1., 0.])
    """
    problem = pose_entries(A, f, rows, cols, options)
    return answer(problem, arrange=lambda value: value.reshape(np.shape(rows))[()])


def funm(A: Any, f: Any, **options: Any) -> Result:
    """A sparse approximation of the whole of f(A), as a ``scipy.sparse.csr_array``.

    The arguments are those of `trace`. `error` covers the entries that are left out too.

    Examples
    --------
    >>> funm(np.array([[5.0, 4.0], [4.0, 5.0]]), "sqrt").value.toarray().round(4)
    array([[2., 1.],
           [1., 2.]])
    """
    return answer(pose("funm", A, f, options))


def toeplitz_funm(T: Any, f: Any, **options: Any) -> Result:
    """f(T) as a `QuasiToeplitz`, at a cost that does not depend on n.

    T is a `Toeplitz`, or a sparse or dense matrix with constant diagonals. The other arguments
    are those of `trace`.

    Examples
    --------
    >>> import fastdiag as fd
    >>> T = fd.Toeplitz({-1: 1.0, 0: -2.0, 1: 1.0}, 10**9)
    >>> round(float(toeplitz_funm(T, "exp").value[500, 500]), 5)
    0.30851
    """
    return answer(pose("toeplitz_funm", T, f, options))


def apply(A: Any, f: Any, b: Any, **options: Any) -> Result:
    """The product f(A) b, for `b` of shape (n,) or (n, m).

    The other arguments are those of `trace`.

    Examples
    --------
    >>> apply(np.array([[2.0, 1.0], [1.0, 2.0]]), "inv", [3.0, 3.0]).value.round(4)
    array([1., 1.])
    """
    return answer(pose_apply(A, f, b, options), arrange=lambda value: value.reshape(np.shape(b)))
