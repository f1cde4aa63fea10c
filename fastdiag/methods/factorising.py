"""What the methods that factorise share: when to bid, the analysis, the price and the reading."""

from typing import NamedTuple

import numpy as np

from fastdiag.approximation import sampling
from fastdiag.approximation.dense import check_promise
from fastdiag.core.errors import LimitError, Unsuitable
from fastdiag.core.limits import require_memory, require_work
from fastdiag.core.options import Options
from fastdiag.factorization import ordering, selection
from fastdiag.factorization.factor import known
from fastdiag.factorization.inverse import Accepts, Answer, Inverse
from fastdiag.factorization.tree import TooDear, Tree
from fastdiag.factorization.triangles import memory, solve_work
from fastdiag.matrix.base import Matrix
from fastdiag.matrix.recognition import looks_toeplitz
from fastdiag.methods.offer import Outbid
from fastdiag.methods.recurrence import engine
from fastdiag.quantities.base import Need
from fastdiag.quantities.problem import Problem
from fastdiag.runtime.prices import price
from fastdiag.scalar.function import Function

_HIGH_DEGREE, _HIGH_FOR_TOEPLITZ, _HIGHEST_DEGREE = 40, 200, 10_000
_PROBES = 32  # the least that an interval takes


def require_factorable(matrix: Matrix) -> None:
    matrix.require_entries()
    if matrix.nnz + matrix.n >= 2**31:
        raise Unsuitable("A has too many entries for its 32-bit indices")


def inner_range(matrix: Matrix) -> tuple[float, float]:
    """Real parts of the numerical range: the diagonal, and the mean row sum."""
    points = np.append(matrix.diagonal.real, matrix.csr.data.sum().real / matrix.n)
    return float(points.min()), float(points.max())


def spread_range(matrix: Matrix) -> tuple[float, float]:
    """With the spread of some rows, which as a rule lies within the spectrum's hull too."""
    rows = matrix.shared(sampling.sample_rows)
    points = rows.mean.real + np.outer([-1, 1], rows.deviation)
    low, high = matrix.shared(inner_range)
    return min(low, points.min()), max(high, points.max())


def sure_win(problem: Problem) -> float:
    """Work that no polynomial will undercut, or 0 if one may be cheap."""
    matrix, need = problem.matrix, problem.need
    if not matrix.stored or problem.options.degree is not None:
        return 0.0
    rtol = float(np.clip(problem.options.rtol, 1e-13, 0.1))
    vectors = need.vectors.size // matrix.n or min(len(need.rows) or _PROBES, _PROBES)

    def work(degree: float) -> float:
        step = engine.step_work(matrix, vectors) if need.vectors.size else 12 * matrix.nnz * vectors
        return degree * step + price(scalar=20 * degree**2)

    degree, gershgorin = 0.0, matrix.surrogate.survey.gershgorin
    for f in problem.functions[:: len(problem.functions) // 4 + 1]:
        most = _degree(f, *gershgorin, rtol)
        if most >= _HIGH_DEGREE and work(most) > ordering.least_work(matrix):
            # Only a real singularity keeps the spectrum away from itself.
            real = any(not complex(point).imag for point in f.singular_points())
            inner = matrix.shared(inner_range if real else spread_range)
            degree = max(degree, _degree(f, *inner, rtol))
    if degree < _HIGH_DEGREE or degree < _HIGH_FOR_TOEPLITZ and looks_toeplitz(matrix.surrogate):
        return 0.0
    return work(degree)


def _degree(function: Function, low: float, high: float, rtol: float) -> float:
    """About that of a polynomial within `rtol` of f on an interval."""
    if function.poles:
        ends = np.sqrt(np.array([low, high]) - complex(function.poles[0]))
        rate = abs(np.log(abs(ends.sum() / (ends[1] - ends[0]))))
        return float(np.nan_to_num(min(np.log(1 / rtol) / rate, _HIGHEST_DEGREE)))
    for size in 4 * _HIGH_DEGREE, 4 * _HIGHEST_DEGREE:
        values = function(low + (high - low) * np.sin(np.pi / size * np.arange(size)) ** 2)
        if not np.isfinite(values).all():
            return _HIGHEST_DEGREE
        tails = np.cumsum(np.abs(np.fft.fft(values)[size // 2 :: -1])) / size
        if (degree := np.count_nonzero(tails > rtol * np.abs(values).max())) < size // 4:
            break
    return min(float(degree), _HIGHEST_DEGREE)


def weight(matrix: Matrix, shifted: bool) -> int:
    """The work of a factorisation over that of a real Cholesky's, with a complex shift or not."""
    return _sides(matrix, shifted) * (3 if shifted or matrix.is_complex else 1)


def _sides(matrix: Matrix, shifted: bool) -> int:
    return 1 if matrix.hermitian and not (shifted and matrix.is_complex) else 2


def analysed(problem: Problem, ceiling: float, times: float, name: str) -> Tree:
    """The tree, unless so many `times` its work is too much. It is dear, so it gives up early."""
    matrix, max_work, what = problem.matrix, problem.options.max_work, f"method {name!r}"
    if given := matrix.shared(known):
        return given.tree
    least = times * ordering.least_work(matrix)
    if least > ceiling:
        raise Outbid
    require_work(what, least, max_work)
    if not matrix.stored:
        require_memory(what, 300.0 * matrix.n + 30.0 * matrix.nnz, problem.options.max_memory)
    found = matrix.shared(analyses)
    try:
        if not found:
            most = ceiling / times if ceiling < max_work else max_work
            found.append(ordering.analysed(matrix.graph, matrix.offsets, most))
    except TooDear:
        if ceiling < max_work:
            raise Outbid from None
        raise LimitError(ordering.too_much_work(max_work, times)) from None
    return found[0]


def analyses(matrix: Matrix) -> list[Tree]:
    """Holds the analysis once one has succeeded."""
    return []


class Inversion(NamedTuple):
    """One real Cholesky factorisation with all that a need takes from it."""

    tree: Tree
    work: float
    vectors: int

    @classmethod
    def of(cls, need: Need, tree: Tree, factorised: bool = False) -> "Inversion":
        if need.listed:
            widened, work = selection.route(tree, need.rows, need.cols, factorised, need.on_pattern)
            return cls(widened or tree, work, 8 if widened else 72)
        if need.on_diagonal:
            return cls(tree, (2.5 - factorised) * tree.work, 8)
        vectors = 8 + (need.vectors.shape[1] if need.vectors.size else need.n)
        return cls(tree, (not factorised) * tree.work + 2 * solve_work(tree, vectors), vectors)

    def memory(self, matrix: Matrix, shifted: bool, keep: bool = True) -> float:
        itemsize = 16 if shifted or matrix.is_complex else 8
        factors = memory(self.tree, _sides(matrix, shifted) * itemsize, keep)
        return factors + 6.0 * itemsize * matrix.n * self.vectors


def overhead(matrix: Matrix) -> float:
    """The work around a factorisation."""
    return price(calls=300, scalar=60 * matrix.n + 10 * matrix.nnz)


class Reading(NamedTuple):
    """A source for the needs, from an inverse. With `twin` it gives the conjugate of each for the
    inverse at the conjugate shift, of a matrix that is real or Hermitian."""

    inverse: Inverse
    need: Need
    options: Options
    accepts: Accepts
    twin: bool = False

    def answer(self) -> Answer:
        self._check_promise()
        return self.need.ask(self)

    def log_modulus(self) -> Answer:
        self._check_promise()
        return self.inverse.log_modulus(self.accepts)

    def _check_promise(self) -> None:
        if spectrum := self.options.spectrum:
            defect = self.inverse.system.matrix.defect
            check_promise(spectrum, self.inverse.rayleigh_quotients(), defect)

    def entries(self) -> Answer:
        rows, cols = (self.need.rows, self.need.cols)[:: -1 if self.twin else 1]
        inverse = selection.holding(self.inverse, rows, cols, self.options, self.need.on_pattern)
        if inverse is None:
            return self.inverse.by_columns(rows, cols)
        return inverse.selected(rows, cols, self.need.summed, self.accepts)

    def trace(self) -> Answer:
        return self.entries()

    def diagonal(self) -> Answer:
        return self.entries()

    def products(self) -> Answer:
        vectors = self.need.vectors.conj() if self.twin else self.need.vectors
        transposed = self.twin and self.inverse.system.matrix.is_complex
        return self.inverse.products(vectors, self.accepts, transposed)

    def whole(self) -> Answer:
        return self.inverse.products(np.identity(self.need.n), self.accepts)
