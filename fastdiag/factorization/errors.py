"""Bounds and estimates of the rounding error in results computed from triangular factors.

The *system* is A - zI, or A with its diagonal raised to remove a null space. H is the system with
scaled rows and columns, Z its inverse, and u the unit roundoff. The computed factors L and U of H
are exact for H + E, and the backward error E satisfies

    |E| <= k u |L| |U|    in a row of L with k terms

(Higham, Accuracy and Stability of Numerical Algorithms). The factorisation records the row and
column sums of |L| |U|, which give bounds r and c on those of |E|. If a skew-Hermitian part K of the
size of rounding was removed from the caller's matrix, K is a further perturbation, and s holds the
row sums of |K| after scaling. The matrix's `defect` bounds the norm of the unscaled K.

A bound needs a proven bound on ||Z||, or for a definite H the diagonal of Z. An estimate puts
sqrt(k) in place of k, as for independent rounding errors, and measures the effect of Z on E by
solves with a few random vectors. Norms are 2-norms unless marked.
"""

import numpy as np

from fastdiag.core import EPS, cached_property, fixed_generator, safety
from fastdiag.factorization.numeric import NumericFactors
from fastdiag.factorization.system import System

RANDOM_VECTORS = 8  # in each statistical estimate; tuned
_SMALL = 0.1  # the largest ||Z E|| in a bound; the higher orders then add a factor 1 / (1 - _SMALL)


class Singular(Exception):
    """The matrix is singular to working precision. `row` has the largest share in ||Z E||."""

    def __init__(self, row: int) -> None:
        self.row = row


def random_vectors(deviations: np.ndarray) -> np.ndarray:
    """Columns of independent uniform entries, with mean 0 and these standard deviations by row.

    The seed is fixed, so they are the same in every call.
    """
    vectors = fixed_generator().random((len(deviations), RANDOM_VECTORS))
    vectors -= 0.5
    vectors *= np.sqrt(12) * deviations[:, None]
    return vectors


def mean_squares(vectors: np.ndarray) -> np.ndarray:
    """The mean of the squared magnitudes in each row."""
    parts = vectors.view(float)
    return np.einsum("ij,ij->i", parts, parts) / vectors.shape[1]


class RoundingErrors:
    """Bounds and estimates of the rounding error in results computed from the factors of H.

    Row i of H is row ``rows[i]`` of the system, if `rows` is not None.
    """

    def __init__(self, system: System, numeric: NumericFactors, rows: np.ndarray | None) -> None:
        self._system, self._numeric, scaled = system, numeric, numeric.scaled
        self._rows = slice(None) if rows is None else rows
        # Just over u = EPS / 2, since k u / (1 - k u) > k u. A complex product errs by under 3 u.
        self._roundoff = 0.51 * EPS * (3 if numeric.dtype.kind == "c" else 1)
        self._terms = numeric.tree.terms + 8.0  # k, with a margin for the operations around a sum
        left = np.empty(system.n)
        left[self._rows] = scaled.left
        self._skew = system.skew(left, scaled.right)
        if rows is not None and np.ndim(self._skew):
            self._skew = np.max(self._skew)

    @cached_property
    def is_skewed(self) -> bool:
        """Whether the skew part removed from A is larger than the rounding of the factors."""
        return self._system.matrix.original is not None and bool(np.max(self._skew) > 8 * EPS)

    @cached_property
    def _z_norm(self) -> float:
        """A proven bound on ||Z||, or infinity.

        With H = diag(left) A diag(right), ||Z|| <= 1 / (min |left| min |right| sigma_min(A)).
        """
        scaled, sigma_min = self._numeric.scaled, self._system.sigma_min
        if sigma_min:
            least_scale = np.abs(scaled.left).min() * scaled.right.min()
            return float(1 / (least_scale * sigma_min))
        return self._norm_of_an_m_matrix()

    def _norm_of_an_m_matrix(self) -> float:
        """A bound on ||Z|| if H is a symmetric M-matrix, and else infinity.

        If no entry off the diagonal is positive, x > 0 and H x >= m > 0 prove that

            Z >= 0,    Z 1 <= x / m,    ||Z|| <= ||Z||_inf <= max(x) / m.

        Here 1 is the vector of ones, and x is the computed solution of H x = 1. The rounding of H x
        is taken off m, for which |H| x <= 2 diag(H) x + |H x| serves.
        """
        system, scaled = self._system, self._numeric.scaled
        csr, left, right = system.csr, scaled.left, scaled.right
        if system.null or not scaled.definite or csr.dtype.kind == "c":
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
    def _worst_sums(self) -> np.ndarray:
        """The bounds r on the row sums of |E|, and for LU a second row with c for its columns.

        They are in the order of elimination.
        """
        return self._numeric.summary.products * (self._roundoff * self._terms)

    @cached_property
    def _relative_change(self) -> float:
        """A bound on ||Z|| ||E + K||, or infinity if that bound is not below `_SMALL`.

        It uses ||E|| <= sqrt(||E||_inf ||E||_1) <= sqrt(max r max c), and ||K|| <= max s.
        """
        size = np.sqrt(self._worst_sums[0].max() * self._worst_sums[-1].max()) + np.max(self._skew)
        return self._z_norm * size if self._z_norm * size < _SMALL else np.inf

    def solve_bound(self) -> float:
        """A bound on the 2-norm of the inverse of the unscaled system without K, or infinity."""
        scaled = self._numeric.scaled
        if self._system.sigma_min:
            return 1 / self._system.sigma_min
        return self._z_norm * np.abs(scaled.left).max() * scaled.right.max()

    def log_bound(self) -> float:
        """A bound on the error of log |det H|, or infinity.

        The error is log |det (I + Z E)|. With ||.||_* for the sum of the singular values,

            |log det (I + Z E)| <= ||Z E||_* / (1 - ||Z E||),    ||Z E||_* <= ||Z|| sum(r).

        K adds ||Z|| sum(s) likewise. In a real system trace(Z K) = 0, so K acts only in the second
        order, for which 2 ||Z||^2 sum(s^2) is added instead.
        """
        if np.isinf(self._relative_change):
            return np.inf
        skew = np.broadcast_to(self._skew, self._system.n) * self._z_norm
        skew_part = skew.sum() if self._system.is_complex else 2 * (skew @ skew)
        return float(self._z_norm * self._worst_sums[0].sum() + skew_part) / (1 - _SMALL) ** 2

    def inverse_bound(self, diagonal: np.ndarray, largest: float) -> float:
        """A b with |error of Z[i, j]| <= b sqrt(Z[i, i] Z[j, j]) after selected inversion.

        It is infinite unless H = L L^H is definite. `diagonal` is that of Z, and `largest` is the
        greatest magnitude that Takahashi's recurrence met. An error L^-H M L^-1 has entries of at
        most ||M|| sqrt(Z[i, i] Z[j, j]), and there are two such errors.

        The factorisation gives M = L^-1 E L^-H in the first order. Gershgorin's theorem gives
        -diag(r) <= E <= diag(r), and so, with no need of a bound on ||Z||,

            ||M|| <= min(sum(r[i] Z[i, i]), ||Z|| ||E||).

        The recurrence leaves a residual F in the lower triangle of Z L. Its M is Hermitian and has
        the lower triangle of L^H F. So, with m the order of the front of column j,

            |F[i, j]| <= (m + 8) u largest ||L[:, j]||_1    in each of the m rows,
            ||M|| <= sqrt(2) ||L|| ||F||_F,    ||L||^2 <= || |L| |L^H| ||_inf.

        Twice the sum of the two covers the higher orders, as both are below `_SMALL`.
        """
        tree, summary = self._numeric.tree, self._numeric.summary
        if not self._numeric.scaled.definite or self._system.null:
            return np.inf
        heights = tree.widths + tree.below
        squares = np.add.reduceat(summary.columns[0] ** 2, tree.fronts.starts[:-1])
        residual = self._roundoff * np.sqrt(squares @ (heights * (heights + 8.0) ** 2))
        recurrence = residual * np.sqrt(2 * summary.products.max()) * largest
        sums = self._worst_sums[0][tree.fronts.place] + self._skew
        factoring = min(float(np.abs(diagonal) @ sums) / (1 - _SMALL), self._relative_change)
        small = max(factoring, recurrence) < _SMALL
        return float(2 * (factoring + recurrence)) if small else np.inf

    def backward_error(self) -> float:
        """A bound on the 2-norm of the unscaled backward error of Hermitian factors, with K.

        The rows and the columns must have the same scales D, up to sign. Then

            -diag(r) <= E <= diag(r)    gives    ||D^-1 E D^-1|| <= max(r / D^2).
        """
        scales = self._numeric.scaled.right[self._numeric.tree.order.rows]
        return float((self._worst_sums.max(axis=0) / scales**2).max()) + self._system.matrix.defect

    @cached_property
    def _likely_sums(self) -> np.ndarray:
        """Estimates of r and c, with sqrt(k) in place of k, in the order of the rows of H.

        They include the distance from A to a matrix that has exactly the stated null space.
        """
        numeric, null = self._numeric, self._system.null
        sums = numeric.summary.products * (self._roundoff * np.sqrt(self._terms))
        sums = sums[:, numeric.tree.fronts.place]
        if null:
            sums += (null.perturbation * numeric.scaled.right**2)[self._rows]
        return sums

    @cached_property
    def _sensitivities(self) -> tuple[np.ndarray, np.ndarray]:
        """Estimates of vectors v and w with |error of Z[i, j]| <= sqrt(v[i] w[j]).

        The error is Z E Z in the first order. The Cauchy-Schwarz inequality bounds it with

            v[i] = sum_k |Z[i, k]|^2 r[k],    w[j] = sum_k |Z[k, j]|^2 c[k].

        These are the variances of Z g and Z^T h, for random g and h with variances r and c. The
        spectral radius of Z E is at most t = sqrt(sum(v c)), so the higher orders add a factor
        1 / (1 - t). Raises `Singular` unless t < 1/2.
        """
        numeric, ones, squares = self._numeric, np.ones(self._system.n), []
        for side, sums in enumerate(self._likely_sums):
            g = random_vectors(np.sqrt(sums))
            squares.append(mean_squares(numeric.solve(g, ones, ones, side > 0)))
        shares = squares[0] * self._likely_sums[-1]
        if not shares.sum() < 0.5**2:
            raise Singular(int(np.nan_to_num(shares, nan=np.inf).argmax()))
        factor = safety.FACTORS / (1 - np.sqrt(shares.sum()))
        return factor * squares[0], factor * squares[-1]

    @cached_property
    def _skew_ratio(self) -> float:
        """The largest ratio of a row sum of |K| to the estimated one of |E|."""
        return float((self._skew / self._likely_sums.min(axis=0)).max())

    @cached_property
    def _log_terms(self) -> np.ndarray:
        """Estimated terms, one for each row, whose sum bounds |log det (I + Z E)|.

        For a definite H they are r[i] Z[i, i], as in `inverse_bound`. In general they are sqrt(v[i]
        c[i]), the row norms of diag(c)^(1/2) Z diag(r)^(1/2), whose sum bounds that of the moduli
        of the eigenvalues of Z E. Raises `Singular`.
        """
        if self._numeric.scaled.definite:  # L^-H g has the variances Z[i, i], for half a solve
            ones = np.ones(self._system.n)
            z_ii = mean_squares(self._numeric.solve(random_vectors(ones), ones, ones, half=True))
            if (shares := safety.FACTORS * z_ii * self._likely_sums[0]).sum() < _SMALL:
                return shares / (1 - _SMALL)
        return np.sqrt(safety.FACTORS * self._sensitivities[0] * self._likely_sums[-1])

    def require_nonsingular(self) -> None:
        """Raise `Singular` unless a bound or an estimate shows that H is nonsingular."""
        if np.isinf(self._relative_change):
            self.log_estimate()

    def log_estimate(self) -> float:
        """An estimate of the error of log |det H|. Raises `Singular`.

        K counts as `_skew_ratio` times E: in the first order if the system is complex, and in the
        second if it is real, as in `log_bound`.
        """
        total, ratio = float(self._log_terms.sum()), self._skew_ratio
        if self._system.is_complex:
            return total * (1 + ratio)
        if self._numeric.scaled.definite:
            return total + (total * ratio) ** 2
        return total + float(self._log_terms @ self._log_terms) * ratio**2

    def inverse_estimate(self, largest: float) -> tuple[np.ndarray, np.ndarray]:
        """The vectors of `_sensitivities`, with K and the rounding of selected inversion added.

        `largest` is the greatest entry of Z that Takahashi's recurrence met, or 0 if it did not
        run. A step errs by about u times that, and multiplies it by a column of L and a row of U,
        divided by the pivot. The term is left out for a definite H.
        """
        recurrence = 0.0
        if largest and not self._numeric.scaled.definite:
            recurrence = safety.FACTORS * self._roundoff * largest * self._numeric.multiplier
        v, w = self._sensitivities
        return (1 + self._skew_ratio) * v + recurrence, (1 + self._skew_ratio) * w + recurrence
