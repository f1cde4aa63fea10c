"""A matrix that is known only through its products."""

from typing import Any

import numpy as np

from fastdiag.matrix.checked import Matrix

_ASSUMED_ROW_LENGTH = 10  # prices a product, whose true cost an operator does not tell


class Operator(Matrix):
    """A scipy ``LinearOperator``. Two fixed random vectors tell whether it is Hermitian."""

    def __init__(self, operator: Any) -> None:
        n = operator.shape[0]
        dtype = complex if np.dtype(operator.dtype).kind == "c" else float
        super().__init__(n, dtype, hermitian=True, nnz=_ASSUMED_ROW_LENGTH * n)
        self._operator = operator
        self.products = 0  # with single vectors, in this process
        if n:
            probes = np.random.default_rng(0).standard_normal((n, 2)).astype(dtype)
            images = self.multiply(probes)
            small = probes.T @ images
            self.hermitian = bool(
                np.abs(small - small.conj().T).max() <= 1e-12 * np.linalg.norm(images)
            )

    def multiply(self, vectors: np.ndarray) -> np.ndarray:
        if np.iscomplexobj(vectors) and not self.is_complex:
            return self.multiply(vectors.real) + 1j * self.multiply(vectors.imag)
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
        return np.array(images, dtype=np.result_type(self.dtype, vectors.dtype), order="C")
