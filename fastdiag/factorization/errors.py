"""How far rounding has moved what the factors give.

They are the exact factors of H + E, where |E| is at most k u |L| |U| in a row of L with k terms,
and u is the unit roundoff. A bound needs a proven norm of Z = H^-1. An estimate takes the root of
k, and learns from a few solves how much of E reaches each row of Z.
"""

import numpy as np

from fastdiag.core import fixed_generator, safety
from fastdiag.core.lazy import cached_property
from fastdiag.core.limits import EPS
from fastdiag.factorization.numeric import NumericFactors
from fastdiag.factorization.system import System

PROBES = 8
_SMALL = 0.1  # a relative change of Z, below which the first order tells all within a factor


class Singular(Exception):
    """Rounding may have changed the inverse by as much as its size, most of all in this row."""

    def __init__(self, row: int) -> None:
        self.row = row


def probes(weights: np.ndarray) -> np.ndarray:
    """Vectors of independent entries with these deviations. They are the same in every call."""
    vectors = fixed_generator().random((len(weights), PROBES))
    vectors -= 0.5
    vectors *= np.sqrt(12) * weights[:, None]
    return vectors


def mean_squares(vectors: np.ndarray) -> np.ndarray:
    parts = vectors.view(float)
    return np.einsum("ij,ij->i", parts, parts) / vectors.shape[1]


class Errors:
    """Those of H. Row i of H is row ``rows[i]`` of the system, if `rows` is not None."""

    def __init__(self, system: System, numeric: NumericFactors, rows: np.ndarray | None) -> None:
        self._system, self._numeric, scaled = system, numeric, numeric.scaled
        self._rows = slice(None) if rows is None else rows
        self._unit = 0.51 * EPS * (3 if numeric.dtype.kind == "c" else 1)
        self._terms = numeric.tree.terms + 8.0
        left = np.empty(system.n)
        left[self._rows] = scaled.left
        self._skew = system.skew(left, scaled.right)
        if rows is not None and np.ndim(self._skew):
            self._skew = np.max(self._skew)

    @cached_property
    def is_skewed(self) -> bool:
        """Whether intake removed a skew part that is larger than the rounding of the factors."""
        return self._system.matrix.original is not None and bool(np.max(self._skew) > 8 * EPS)

    @cached_property
    def _norm(self) -> float:
        """A proven bound on the 2-norm of Z, or infinity."""
        scaled, floor = self._numeric.scaled, self._system.floor
        if floor:
            return float(1 / (np.abs(scaled.left).min() * scaled.right.min() * np.float64(floor)))
        return self._norm_of_an_m_matrix()

    def _norm_of_an_m_matrix(self) -> float:
        """If no entry off the diagonal is positive, x > 0 and H x > m prove that Z 1 < x / m."""
        system, (csr, _, left, right, _, definite, _) = self._system, self._numeric.scaled
        if system.null or not definite or csr.dtype.kind == "c":
            return np.inf
        if np.count_nonzero(csr.data > 0 if system.sign > 0 else csr.data < 0) > system.n:
            return np.inf
        ones = np.ones(system.n)
        x = self._numeric.solve(ones[:, None], ones, ones)[:, 0]
        image = left * (csr @ (right * x))
        sizes = 2 * left * system.diagonal * right * x + np.abs(image)
        least = (image - (np.diff(csr.indptr) + 4) * EPS * sizes).min()
        return float(x.max() / least) if least > 0 < x.min() else np.inf

    @cached_property
    def _worst(self) -> np.ndarray:
        """Bounds on the row sums of |E|, and on its column sums if those differ."""
        return self._numeric.record.products * (self._unit * self._terms)

    @cached_property
    def _change(self) -> float:
        """A bound on the norm of Z times that of all that differs from the caller's matrix."""
        size = np.sqrt(self._worst[0].max() * self._worst[-1].max()) + np.max(self._skew)
        return self._norm * size if self._norm * size < _SMALL else np.inf

    def solve_bound(self) -> float:
        """On the 2-norm of the inverse of the system, if its skew part is left out."""
        scaled = self._numeric.scaled
        if self._system.floor:
            return 1 / self._system.floor
        return self._norm * np.abs(scaled.left).max() * scaled.right.max()

    def log_bound(self) -> float:
        """On log det (I + Z E), by the sum of the singular values of E, which its rows bound."""
        if np.isinf(self._change):
            return np.inf
        skew = np.broadcast_to(self._skew, self._system.n) * self._norm
        # A real skew part acts by its square.
        skew_part = skew.sum() if self._system.is_complex else 2 * (skew @ skew)
        return float(self._norm * self._worst[0].sum() + skew_part) / (1 - _SMALL) ** 2

    def inverse_bound(self, diagonal: np.ndarray, largest: float) -> float:
        """On the error of entry (i, j) of a definite Z, over the root of ``Z[i, i] Z[j, j]``.

        `largest` is the greatest entry that the recurrence met. It leaves a residual F in the lower
        part of Z L. So its error is L^-H M L^-1, where M is Hermitian and has the lower part of
        L^H F. E acts through the norm of L^-1 E L^-H. That is at most the `diagonal` of Z times the
        row sums of |E|, so it needs no proven norm of Z.
        """
        tree, record = self._numeric.tree, self._numeric.record
        if not self._numeric.scaled.definite or self._system.null:
            return np.inf
        heights = tree.widths + tree.below
        squares = np.add.reduceat(record.columns[0] ** 2, tree.fronts.starts[:-1])
        residual = self._unit * np.sqrt(squares @ (heights * (heights + 8.0) ** 2))
        recurrence = residual * np.sqrt(2 * record.products.max()) * largest
        sums = self._worst[0][tree.fronts.place] + self._skew
        change = min(float(np.abs(diagonal) @ sums) / (1 - _SMALL), self._change)
        return float(2 * (change + recurrence)) if max(change, recurrence) < _SMALL else np.inf

    def distance(self) -> float:
        """A bound on the 2-norm of E, unscaled, if the scales are alike on both sides."""
        scales = self._numeric.scaled.right[self._numeric.tree.order.rows]
        return float((self._worst.max(axis=0) / scales**2).max()) + self._system.matrix.defect

    @cached_property
    def _likely(self) -> np.ndarray:
        """The same sums as `_worst` if errors add up like a random walk, in the order of H."""
        numeric, null = self._numeric, self._system.null
        sums = numeric.record.products * (self._unit * np.sqrt(self._terms))
        sums = sums[:, numeric.tree.fronts.place]
        if null:
            sums += (null.slack * numeric.scaled.right**2)[self._rows]
        return sums

    @cached_property
    def reach(self) -> tuple[np.ndarray, np.ndarray]:
        """Vectors v and w such that entry (i, j) of Z E Z is at most the root of ``v[i] w[j]``.

        Raises `Singular`.
        """
        numeric, ones, squares = self._numeric, np.ones(self._system.n), []
        for side, sums in enumerate(self._likely):
            squares.append(mean_squares(numeric.solve(probes(np.sqrt(sums)), ones, ones, side > 0)))
        shares = squares[0] * self._likely[-1]  # they add up to a squared norm of Z E
        if not shares.sum() < 0.5**2:
            raise Singular(int(np.nan_to_num(shares, nan=np.inf).argmax()))
        factor = safety.FACTORS / (1 - np.sqrt(shares.sum()))
        return factor * squares[0], factor * squares[-1]

    @cached_property
    def _skew_ratio(self) -> float:
        return float((self._skew / self._likely.min(axis=0)).max())

    @cached_property
    def _shares(self) -> np.ndarray:
        """For each row, a part of the sum of the singular values of Z E. Raises `Singular`."""
        if self._numeric.scaled.definite:  # the sum is at most a trace, which takes half a solve
            ones = np.ones(self._system.n)
            variances = mean_squares(self._numeric.solve(probes(ones), ones, ones, half=True))
            if (shares := safety.FACTORS * variances * self._likely[0]).sum() < _SMALL:
                return shares / (1 - _SMALL)
        return np.sqrt(safety.FACTORS * self.reach[0] * self._likely[-1])

    def require_regular(self) -> None:
        """Raises `Singular` unless the matrix is proven or seen not to be."""
        if np.isinf(self._change):
            self.log_estimate()

    def log_estimate(self) -> float:
        total, ratio = float(self._shares.sum()), self._skew_ratio
        if self._system.is_complex:
            return total * (1 + ratio)
        if self._numeric.scaled.definite:
            return total + (total * ratio) ** 2
        return total + float(self._shares @ self._shares) * ratio**2

    def inverse_estimate(self, largest: float) -> tuple[np.ndarray, np.ndarray]:
        """As `reach`, with the recurrence's share. It multiplies by L and by U over the pivot.

        `largest` is the greatest entry of Z that it met, or 0 if it did not run.
        """
        own = safety.FACTORS * self._unit * largest * self._numeric.multiplier if largest else 0.0
        own *= not self._numeric.scaled.definite
        rows, columns = ((1 + self._skew_ratio) * one + own for one in self.reach)
        return rows, columns
