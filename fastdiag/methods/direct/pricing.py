"""The price of `direct`. The analysis that gives it is paid for only where it may win."""

import numpy as np

from fastdiag.approximation import sampling
from fastdiag.approximation.function import Function
from fastdiag.core.errors import LimitError, Unsuitable
from fastdiag.core.limits import require_memory, require_work
from fastdiag.factorization import ordering, selection
from fastdiag.factorization.factor import known
from fastdiag.factorization.tree import TooDear, Tree
from fastdiag.factorization.triangles import memory, solve_work
from fastdiag.matrix.recognition import looks_toeplitz
from fastdiag.methods.direct.source import outcome
from fastdiag.methods.offer import Offer, Outbid
from fastdiag.quantities.diagonal import Diagonal, LogModulus, Trace
from fastdiag.quantities.entries import Entries, Whole
from fastdiag.quantities.problem import Problem
from fastdiag.quantities.products import Products
from fastdiag.runtime.prices import price

_HIGH_DEGREE, _HIGH_FOR_TOEPLITZ, _HIGHEST_DEGREE = 40, 200, 10_000
_PROBES = 32  # the least that an interval takes


def _require_served(problem: Problem) -> None:
    problem.require(Trace, Diagonal, Entries, Whole, Products, LogModulus)
    need, matrix = problem.need, problem.matrix
    if not all(
        f.residue or f.logarithm and (need.summed or need.signed) for f in problem.functions
    ):
        raise Unsuitable("it serves only the trace of log, the inverse and resolvents")
    matrix.require_entries()
    if need.summed and any(f.logarithm for f in problem.functions) and not matrix.hermitian:
        raise Unsuitable("for log it needs a Hermitian A, and fd.slogdet takes any")
    if matrix.nnz + matrix.n >= 2**31:
        raise Unsuitable("A has too many entries for its 32-bit indices")


def sure_win(problem: Problem) -> float:
    """Work that no polynomial will undercut, or 0 if one may be cheap.

    The diagonal and the mean row sum lie in the numerical range, so they give a least degree.
    A complex pole does not keep the spectrum from it, so there the spread of the rows counts too.
    """
    try:
        _require_served(problem)
    except Unsuitable:
        return 0.0
    matrix, need = problem.matrix, problem.need
    if matrix.shared(known) and not any(function.poles[0] for function in problem.functions):
        return np.inf
    if not matrix.stored or problem.options.degree is not None:
        return 0.0
    points = np.append(matrix.diagonal.real, matrix.csr.data.sum().real / matrix.n)
    if any(complex(f.poles[0]).imag for f in problem.functions):
        rows = matrix.shared(sampling.sample_rows)
        points = np.append(points, rows.mean.real + np.outer([-1, 1], rows.deviation))
    rtol = np.clip(problem.options.rtol, 1e-16, 0.1)
    degree = max(_degree(f, points.min(), points.max(), rtol) for f in problem.functions)
    if degree < (_HIGH_FOR_TOEPLITZ if looks_toeplitz(matrix.surrogate) else _HIGH_DEGREE):
        return 0.0
    vectors = need.vectors.size // matrix.n or min(len(need.rows) or _PROBES, _PROBES)
    return price(streamed=12 * degree * matrix.nnz * vectors, scalar=20 * degree**2)


def _degree(function: Function, low: float, high: float, rtol: float) -> float:
    ends = np.sqrt(np.array([low, high]) - complex(function.poles[0]))
    rate = abs(np.log(abs(ends.sum() / (ends[1] - ends[0]))))
    return float(np.nan_to_num(min(np.log(1 / rtol) / rate, _HIGHEST_DEGREE)))


def offer(problem: Problem, ceiling: float) -> Offer:
    _require_served(problem)
    matrix, need = problem.matrix, problem.need
    shifted = any(complex(f.poles[0]).imag for f in problem.functions)
    is_complex = shifted or matrix.is_complex
    sides = 1 if matrix.hermitian and not (shifted and matrix.is_complex) else 2
    times = len(problem.functions) * sides * (3 if is_complex else 1)
    inverts = any(f.residue for f in problem.functions)
    passes = 2.5 if inverts and need.on_diagonal else 1.0

    given = matrix.shared(known)
    tree = given.tree if given else _analysed(problem, ceiling, times * passes)
    factorised = bool(given) and not any(f.poles[0] for f in problem.functions)
    work, vectors = (passes - factorised) * tree.work, 8
    if need.listed:
        widened, cost = selection.route(tree, need.rows, need.cols, factorised)
        work, vectors = cost, 8 if widened else 72
        tree = widened or tree
    elif need.vectors.size or need.everything:
        vectors += need.vectors.shape[1] if need.vectors.size else matrix.n
        work += 2 * solve_work(tree, vectors)
    work = times * work + price(calls=300, scalar=60 * matrix.n + 10 * matrix.nnz)

    itemsize, (low, high) = 8 * (1 + is_complex), matrix.surrogate.survey.gershgorin
    proven = matrix.hermitian and all(_outside(f.poles[0], low, high) for f in problem.functions)
    needed = memory(tree, sides * itemsize, not factorised and (inverts or not proven))
    needed += 6.0 * itemsize * matrix.n * vectors * (not proven or bool(need.vectors.size))
    kind = "bound" if proven and not (shifted and need.on_diagonal) else "estimate"
    remedy = "loosen rtol, so that a polynomial or sampling serves"
    if need.signed or any(f.pseudo for f in problem.functions):
        remedy = "take a smaller A, since no other method serves"
    return Offer(None, work, needed, kind, lambda _: outcome(problem, tree), remedy)


def _outside(pole: complex, low: float, high: float) -> bool:
    return bool(complex(pole).imag) or not low <= complex(pole).real <= high


def _analysed(problem: Problem, ceiling: float, times: float) -> Tree:
    matrix, max_work = problem.matrix, problem.options.max_work
    least = times * ordering.least_work(matrix)
    if least > ceiling:
        raise Outbid
    require_work("method 'direct'", least, max_work)
    if not matrix.stored:
        needed = 300.0 * matrix.n + 30.0 * matrix.nnz
        require_memory("method 'direct'", needed, problem.options.max_memory)
    found = matrix.shared(_trees)
    try:
        if not found:
            found.append(
                ordering.analysed(matrix.graph, matrix.offsets, min(ceiling, max_work) / times)
            )
    except TooDear:
        if ceiling < max_work:
            raise Outbid from None
        raise LimitError(ordering.too_much_work(max_work)) from None
    return found[0]


def _trees(matrix: object) -> list[Tree]:
    """Holds the analysis once one has succeeded."""
    return []
