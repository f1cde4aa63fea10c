"""The determinant, solves and selected entries of the inverse, from the factors of a `System`.

The system, called A here, is the caller's matrix less a multiple of I. The factors L U are those of
H, which is the system with its rows scaled by `left`, its columns by `right`, and its rows perhaps
permuted. A tiny skew part K, with ||K|| <= `defect`, may have been removed on input. Each result
comes with its error. A method that yields `Answer`s gives the cheapest first, and the caller stops
at one that meets its tolerance. `errors.py` has the analysis of the factors; here are the residual
bounds, iterative refinement, and the undoing of the scaling and the row permutation.

Where A has a null space, the *grounded* matrix is factorised instead: A with its diagonal raised in
one row for each null vector. The results are then the pseudodeterminant and the pseudoinverse.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from fastdiag.core import EPS, cached_property, safety
from fastdiag.core.csr import unit_vectors, with_data
from fastdiag.factorization import errors
from fastdiag.factorization.numeric import VECTORS, NumericFactors
from fastdiag.factorization.system import System
from fastdiag_kernels.frontal.scaling import scale_entries

_REFINEMENTS = 3  # rounds of iterative refinement in `products`; tuned
_MAX_SKEW_STEPS = 20  # of refinement in `solve`, where it must make up for a skew part; tuned
_LONG = float(np.finfo(np.longdouble).eps) / EPS  # long double's roundoff over double's; may be 1


class Answer(NamedTuple):
    """A value, the largest absolute error of its entries, and the `kind` of that error.

    The kind is "bound" or "estimate". One value may come with a bound, and then with an estimate.
    """

    value: np.ndarray
    error: float
    kind: str = "bound"


class Inverse:
    """The inverse of a system, held as the factors of its scaled matrix H.

    Row i of H is row ``rows[i]`` of the system, if `rows` is not None.
    """

    def __init__(
        self, system: System, numeric: NumericFactors, rows: np.ndarray | None = None
    ) -> None:
        self.system, self.numeric, self.rows = system, numeric, rows
        self.errors = errors.RoundingErrors(system, numeric, rows)
        self._positions = None if rows is None else np.argsort(rows)

    @property
    def positive(self) -> bool:
        """Whether these are Cholesky's factors of a positive definite system."""
        return self.numeric.scaled.definite and self.system.sign > 0

    def columns(self, cols: np.ndarray) -> np.ndarray:
        """The columns of H^-1 that hold these columns of the system's inverse."""
        return cols if self._positions is None else self._positions[cols]

    def interior_points(self) -> np.ndarray:
        """Points between the extreme eigenvalues of a Hermitian A.

        They are Cholesky's pivots, unscaled and unshifted, or else the diagonal of A.
        """
        scaled, system = self.numeric.scaled, self.system
        if system.null or not scaled.definite:
            return system.matrix.diagonal.real
        scales = (scaled.left * scaled.right)[self.numeric.tree.order.rows]
        return self.numeric.summary.pivots.real**2 / scales + system.pole.real

    def sign(self) -> complex:
        """The determinant over its magnitude.

        It is the phase of the product of the pivots, with a change of sign for each negative row
        scale and each row interchange. A permutation of n rows is n interchanges less one for each
        cycle.
        """
        numeric, n = self.numeric, self.system.n
        pivots, flips = numeric.summary.pivots, np.count_nonzero(numeric.scaled.left < 0)
        if numeric.scaled.sides == 2:
            firsts = np.repeat(numeric.tree.fronts.starts[:-1], numeric.tree.widths)
            flips += np.count_nonzero(numeric.factors.swaps != np.arange(n) - firsts)
        if self.rows is not None:
            from scipy.sparse.csgraph import connected_components  # slow to import

            permutation = sp.csr_array((np.ones(n), self.rows, np.arange(n + 1)))
            flips += n - connected_components(permutation)[0]
        if pivots.dtype.kind != "c":
            return (-1.0) ** (flips + np.count_nonzero(pivots < 0))
        # With one stored factor (`sides` = 1), each pivot occurs twice in the determinant.
        phase = np.prod(pivots / np.abs(pivots)) ** (3 - numeric.scaled.sides) * (-1.0) ** flips
        return complex(np.sign(phase.real)) if self.system.hermitian else phase / abs(phase)

    def log_modulus(self) -> Iterator[Answer]:
        """log |det| with a bound if there is one, and then an estimate if the factors are kept.

        It sums the logs of the pivots, less those of the scales, which are powers of two. Beside
        the error of the factors, the logs and their pairwise sum add at most

            EPS ((log2(n) + 16) sum |terms| + 2 n).
        """
        scaled, null = self.numeric.scaled, self.system.null
        # With one stored factor (`sides` = 1), each pivot occurs twice in the determinant.
        logs = np.log(np.abs(self.numeric.summary.pivots)) * (3 - scaled.sides)
        powers = sum(int(np.frexp(d)[1].sum()) - len(d) for d in (scaled.left, scaled.right))
        offsets = np.array([-powers * np.log(2), -null.log_ratio if null else 0.0])
        value, sizes = logs.sum() + offsets.sum(), np.abs(logs).sum() + np.abs(offsets).sum()
        rounding = EPS * ((np.log2(len(logs)) + 16) * sizes + 2 * len(logs))
        if np.isfinite(bound := self.errors.log_bound()):
            yield Answer(value, bound + rounding)
        if self.numeric.kept:
            yield Answer(value, self.errors.log_estimate() + rounding, "estimate")

    def solve_once(self, vectors: np.ndarray, transposed: bool = False) -> np.ndarray:
        """One forward and back substitution, with no refinement and no projection.

        With a null space this applies the inverse of the grounded matrix.
        """
        left, right = self.numeric.scaled.left, self.numeric.scaled.right
        if transposed:
            solved = self.numeric.solve(vectors, right, left, True)
            return solved if self._positions is None else solved[self._positions]
        return self.numeric.solve(vectors if self.rows is None else vectors[self.rows], left, right)

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """Solve with the caller's own matrix, by iterative refinement, with no error estimate.

        Cholesky's factors take no step and others take one, unless a skew part must be made up for.
        """
        vectors = self.system.project(vectors)
        solved, last = self.solve_once(vectors), 1.0
        steps = 0 if self.numeric.scaled.definite else 1
        for _ in range(_MAX_SKEW_STEPS if self.errors.is_skewed else steps):
            step = self.solve_once(vectors - self.system.multiply(solved))
            solved += step
            change = np.fmax.reduce(np.abs(step).max(axis=0) / np.abs(solved).max(axis=0))
            # Stop if the next correction, about change^2 / last, is below EPS, or on stagnation.
            if not EPS * last < change**2 < (last / 2) ** 2:
                break
            last = change
        return self.system.project(solved)

    def contraction(self) -> float:
        """The rate of refinement against a removed skew part K, or 0 if there is none to speak of.

        It is the spectral radius of A^-1 K, estimated by four steps of the power method.
        """
        if not self.errors.is_skewed or self.system.null:
            return 0.0
        vector, norms = errors.random_vectors(np.ones(self.system.n))[:, :1], []
        for _ in range(4):
            vector = self.solve_once(self.system.multiply(vector) - self.system.csr @ vector)
            norms.append(_largest_norm(vector))
            vector /= norms[-1] or 1
        return float(np.sqrt(norms[-2] * norms[-1]))

    def sample(self, noise: np.ndarray) -> np.ndarray:
        """White noise times Cholesky's L^-H, unscaled, so that its covariance is the inverse."""
        ones = np.ones(len(noise))
        drawn = self.numeric.solve(noise, ones, self.numeric.scaled.right, half=True)
        return self.system.project(drawn)

    def products(self, vectors: np.ndarray, transposed: bool = False) -> Iterator[Answer]:
        """Solutions x of A x = b for the columns b of `vectors`, ever better by refinement.

        Where ||A^-1|| has a proven bound, each round first gives the bound of `_bounded`. In a row
        with k entries the true residual r and the computed one r' satisfy

            |r| <= |r'| + 2 (k + 4) EPS (|A| |x| + |b|).

        The first round also tries a correction from a residual in extended precision. Each round
        ends with an estimate: a multiple of the next correction, plus the error that no correction
        shows, for which the rounding of the residual counts with sqrt(k + 4).
        """
        system, csr = self.system, self.system.transposed if transposed else self.system.csr
        rhs, magnitudes = system.project(vectors), with_data(csr, np.abs(csr.data))
        solved, lengths = self.solve_once(rhs, transposed), np.diff(csr.indptr)[:, None] + 4.0
        proven = self.errors.solve_bound() * system.matrix.defect < 0.5
        for iteration in range(_REFINEMENTS):
            residual = rhs - system.multiply(solved, transposed)
            noise = EPS * (magnitudes @ np.abs(solved) + np.abs(vectors))
            if proven:
                yield self._bounded(solved, np.abs(residual) + 2 * lengths * noise)
            if proven and iteration == 0:
                # In extended precision the residual is no longer hidden by its own rounding.
                precise = system.residual(rhs, solved, transposed)
                step = self.solve_once(precise, transposed)
                slack = _LONG * noise + EPS * (magnitudes @ np.abs(step) + np.abs(precise))
                remainder = np.abs(precise - system.multiply(step, transposed))
                yield self._bounded(solved + step, remainder + 2 * lengths * slack)
            hidden = (np.sqrt(lengths) * noise).max(axis=1)
            step, limit = self._refinement(solved, residual, hidden, transposed)
            change = safety.CORRECTION * float(np.abs(system.project(step)).max())
            yield Answer(system.project(solved), change + limit, "estimate")
            if change < limit:
                return
            solved = solved + step

    def _refinement(
        self, solved: np.ndarray, residual: np.ndarray, hidden: np.ndarray, transposed: bool
    ) -> tuple[np.ndarray, float]:
        """A correction of iterative refinement, and an estimate of the limiting accuracy.

        Rounding hides a part of the residual, of about the size `hidden` in each row. Its effect is
        the largest root mean square of an entry of A^-1 g, over random g of that size.
        """
        system = self.system
        hidden = hidden + system.perturbation * np.abs(solved).max(axis=1)
        both = self.solve_once(np.hstack([residual, errors.random_vectors(hidden)]), transposed)
        step, responses = np.split(both, [residual.shape[1]], axis=1)
        largest = _largest_norm(system.project(responses).T)
        limit = safety.FACTORS * largest / errors.RANDOM_VECTORS**0.5
        if np.any(system.perturbation):  # unlike rounding, it may act alike on all rows
            coherent = system.project((system.perturbation * solved.T).T)
            limit += 2 * np.abs(system.project(self.solve_once(coherent, transposed))).max()
        self.errors.require_nonsingular()
        return step, limit

    def _bounded(self, solved: np.ndarray, residual: np.ndarray) -> Answer:
        """The solution x with an error bound, from a bound `residual` on |b - A x| in each entry.

        With N >= ||A^-1|| for A without its skew part K, and d >= ||K||,

            ||error|| <= N (||residual|| + d ||x||) / (1 - N d).

        The term d ||x|| is left out if the residual was formed with K. EPS max |x| covers the
        rounding of x itself.
        """
        norm, defect = self.errors.solve_bound(), self.system.matrix.defect
        skew = defect * _largest_norm(solved) if np.any(self.system.perturbation) else 0.0
        error = norm * (_largest_norm(residual) + skew) / (1 - norm * defect)
        return Answer(self.system.project(solved), error + EPS * float(np.abs(solved).max()))

    def selected(self, rows: np.ndarray, cols: np.ndarray, summed: bool) -> Iterator[Answer]:
        """Entries, or if `summed` their sum, by selected inversion (Takahashi et al., 1973).

        They must lie in the pattern of the factors. Empty `rows` and `cols` mean the diagonal. The
        bound on entry (i, j) is b sqrt(Z[i, i] Z[j, j]), where Z is the inverse and b comes from
        `errors.inverse_bound`. It has the same form before and after scaling. A sum adds the
        rounding of pairwise summation.
        """
        scaled, tree, listed = self.numeric.scaled, self.numeric.tree, bool(len(rows))
        if not listed and self.rows is not None:
            rows = cols = np.arange(self.system.n)
        diagonal, values, largest = self.numeric.invert(*tree.locate(rows, self.columns(cols)))
        bound = self.errors.inverse_bound(diagonal, largest)
        diagonal *= scaled.left * scaled.right
        sizes, n, combine = np.abs(diagonal), self.system.n, np.sum if summed else np.max
        if len(rows):
            left = scaled.left if self._positions is None else scaled.left[self._positions]
            scale = scale_entries(rows, cols, scaled.right, left, np.sqrt(sizes), values)
        else:
            values, rows = diagonal, np.arange(n)
            cols = rows
        values = self._projected(values, rows, cols)
        rounding = (np.log2(n) + 16) * EPS * np.abs(values).sum() if summed else 0.0
        value = values.sum() if summed else values
        if np.isfinite(error := bound * (scale if listed else combine(sizes))):
            yield Answer(value, error + rounding)
        yield Answer(value, combine(self._entry_errors(rows, cols, largest)) + rounding, "estimate")

    def by_columns(self, rows: np.ndarray, cols: np.ndarray) -> Iterator[Answer]:
        """Any entries, from a solve for each row, or for each column if those are fewer."""
        by_rows = len(np.unique(rows)) < len(np.unique(cols))
        lines, at = np.unique(rows if by_rows else cols, return_inverse=True)
        values = np.empty(len(rows), self.numeric.dtype)
        for first in range(0, len(lines), 2 * VECTORS):
            block = lines[first : first + 2 * VECTORS]
            solved = self.solve_once(unit_vectors(self.system.n, block), by_rows)
            chosen = np.flatnonzero((at >= first) & (at < first + 2 * VECTORS))
            values[chosen] = solved[(cols if by_rows else rows)[chosen], at[chosen] - first]
        error = self._entry_errors(rows, cols, 0.0).max()
        yield Answer(self._projected(values, rows, cols), error, "estimate")

    def _projected(self, values: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """Turn entries of the grounded inverse into those of the pseudoinverse."""
        if not (null := self.system.null):
            return values
        return values + null.correction(self._solved_basis, rows, cols)

    @cached_property
    def _solved_basis(self) -> np.ndarray:
        """The grounded inverse times the basis of the null space."""
        assert self.system.null is not None
        return self.solve_once(self.system.null.basis)

    def _entry_errors(self, rows: np.ndarray, cols: np.ndarray, largest: float) -> np.ndarray:
        """Estimated errors sqrt(v[i] w[j]) of these entries, unscaled and projected as they are.

        v and w are the sensitivities of the rows and the columns of H^-1 to the backward error.
        `largest` is the greatest entry that selected inversion met, or 0 if it did not run.
        """
        scaled, null = self.numeric.scaled, self.system.null
        by_row, by_col = map(np.sqrt, self.errors.inverse_estimate(largest))
        by_row, by_col = by_row * scaled.right, by_col * np.abs(scaled.left)
        by_col = by_col if self._positions is None else by_col[self._positions]
        if null:
            by_row, by_col = null.project_bounds(by_row), null.project_bounds(by_col)
        return by_row[rows] * by_col[cols]


def _largest_norm(vectors: np.ndarray) -> float:
    """The greatest 2-norm of a column, without overflow."""
    sizes = np.abs(vectors)
    unit = float(sizes.max()) or 1.0
    sizes /= unit
    return unit * float(np.sqrt(np.einsum("ij,ij->j", sizes, sizes).max()))
