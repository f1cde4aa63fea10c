"""A matrix-free A: a scipy ``LinearOperator``, known only through its products with vectors.

Three attributes are estimated from products. `hermitian` says whether A counts as Hermitian.
`precision` is the relative error of a product, or 0 if that is only the rounding of doubles.
`defect` is the 2-norm of a small skew-Hermitian part, which error bounds must then allow for.
"""

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import LinearOperator

from fastdiag.core import Memory, fixed_generator, safety
from fastdiag.matrix.base import Matrix

_ASSUMED_ROW_LENGTH = 10  # a guess for the cost of a product, which an operator does not tell
_ROUNDING = 16 * np.finfo(float).eps  # relative error of a product that all methods allow for
_NOT_LINEAR = 0.05  # a relative error in A (x + y) beyond this is not rounding (tuned)


class Operator(Matrix):
    """A scipy ``LinearOperator``, whose every product is checked and counted."""

    def __init__(self, operator: LinearOperator, memory: Memory) -> None:
        n = operator.shape[0]
        dtype = complex if np.dtype(operator.dtype).kind == "c" else float
        super().__init__(n, dtype, True, _ASSUMED_ROW_LENGTH * n, memory)
        self._operator, self._takes_blocks = operator, _takes_blocks(operator)
        if n:
            self._examine()

    def _examine(self) -> None:
        """Estimate `precision`, `hermitian` and `defect` from two fixed Gaussian vectors x and y.

        With X = [x, y], the precision comes from ||A x + A y - A (x + y)|| / ||A X||_F. A counts as
        Hermitian if the 2 by 2 matrix X^T A X / ||A X||_F is so, to within that precision and
        1e-12. What asymmetry the precision does not explain becomes the defect. Both estimates
        carry the safety factor `safety.OPERATOR`, and neither is a bound.
        """
        probes = fixed_generator().standard_normal((self.n, 2)).astype(self.dtype)
        probes = np.column_stack([probes, probes.sum(axis=1)])
        images = self.multiply(probes)
        norm = scipy.linalg.norm(images[:, :2].ravel()) or 1.0
        noise = scipy.linalg.norm(images @ [1, 1, -1]) / norm
        if noise > _NOT_LINEAR:
            raise ValueError("the LinearOperator A is not linear: A (x + y) is not A x + A y")
        self.precision = max(self.precision, safety.OPERATOR * noise if noise > _ROUNDING else 0.0)
        projected = probes[:, :2].T @ (images[:, :2] / norm)
        skew = float(np.abs(projected - projected.conj().T).max())
        self.hermitian = skew <= 1e-12 + safety.OPERATOR * self.precision
        if self.hermitian and skew > _ROUNDING + safety.OPERATOR * self.precision:
            self.defect = safety.OPERATOR * skew * norm

    def multiply(self, vectors: np.ndarray) -> np.ndarray:
        """A new array that holds A times one vector or a block of them.

        The operator gets a copy, which it may overwrite, and a real operator gets only real
        vectors. A result in a narrower dtype raises `precision` to that dtype's epsilon.
        """
        if np.iscomplexobj(vectors) and not self.is_complex:
            return self.multiply(vectors.real) + 1j * self.multiply(vectors.imag)
        if vectors.ndim == 2 and not self._takes_blocks:
            return np.column_stack([self.multiply(vector) for vector in vectors.T])
        product = self._operator.matvec if vectors.ndim == 1 else self._operator.matmat
        self.products += vectors.size // self.n
        try:
            images = np.asarray(product(vectors.copy()))
        except ValueError as error:
            raise ValueError(
                f"the LinearOperator A failed, or returned the wrong shape, on an array of shape "
                f"{vectors.shape}: {error}"
            ) from error
        if images.shape != vectors.shape:
            raise ValueError(
                f"the LinearOperator A returned the wrong shape {images.shape} for {vectors.shape}"
            )
        if not np.isfinite(images).all():
            raise ValueError("the LinearOperator A returned NaN or infinity")
        if np.iscomplexobj(images) and not self.is_complex:
            raise ValueError("the LinearOperator A returned complex values; give it dtype=complex")
        if images.dtype.kind in "fc" and np.finfo(images.dtype).eps > _ROUNDING:
            self.precision = max(self.precision, float(np.finfo(images.dtype).eps))
        return np.array(images, dtype=np.result_type(self.dtype, vectors.dtype), order="C")


def _takes_blocks(operator: LinearOperator) -> bool:
    """Whether the operator has a `matmat` of its own, and so can take a block of vectors.

    scipy's default would hand `matvec` arrays of shape (n, 1), which it may not expect.
    """
    kind = type(operator)
    if not kind.__module__.startswith("scipy."):
        return any(
            getattr(kind, name) is not getattr(LinearOperator, name)
            for name in ("matmat", "_matmat")
        )
    if kind.__name__ == "_CustomLinearOperator":
        return getattr(operator, "_CustomLinearOperator__matmat_impl", None) is not None
    parts = [part for part in getattr(operator, "args", ()) if isinstance(part, LinearOperator)]
    if kind.__name__ in ("_AdjointLinearOperator", "_TransposedLinearOperator"):
        return False
    return kind._matmat is not LinearOperator._matmat and all(map(_takes_blocks, parts))
