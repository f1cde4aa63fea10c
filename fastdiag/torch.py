"""`trace`, `logdet` and `apply` for PyTorch's sparse CSR and COO tensors, with gradients."""

from typing import Any

import numpy as np

from fastdiag.api import differentiable
from fastdiag.api.differentiable import Call, Product, Stored
from fastdiag.api.signatures import FunctionLike, Keywords, Unpack
from fastdiag.factorization.factor import Factor

try:
    import torch
except ImportError as error:
    raise differentiable.missing("torch", "PyTorch") from error

__all__ = ["apply", "logdet", "trace"]

_MOST_DENSE = 1000  # rows


def trace(
    A: torch.Tensor, f: FunctionLike, *, like: Factor | None = None, **options: Unpack[Keywords]
) -> torch.Tensor:
    """The trace of f(A), with a gradient by the stored values of A.

    `like` is a `Factor` whose pattern holds that of A; its analysis is used again. A callable f
    maps NumPy arrays. The options are those of `fastdiag.trace`.
    """
    return _scalar(_Sparse(A), Call.of(A.shape, f, like, options))


def logdet(
    A: torch.Tensor,
    *,
    pseudo: bool = False,
    like: Factor | None = None,
    **options: Unpack[Keywords],
) -> torch.Tensor:
    """The real number log |det A|. A Hermitian A must be positive definite, as for `fd.logdet`."""
    return _scalar(_Sparse(A), Call.of_logdet(A.shape, pseudo, like, options))


def apply(
    A: torch.Tensor,
    f: FunctionLike,
    b: torch.Tensor,
    *,
    like: Factor | None = None,
    **options: Unpack[Keywords],
) -> torch.Tensor:
    """The product f(A) b, for `b` of shape (n,) or (n, m), with gradients by A's values and `b`."""
    sparse, call = _Sparse(A), Call.of(A.shape, f, like, options)
    b = torch.as_tensor(b)
    b = b if b.is_floating_point() or b.is_complex() else b.to(A.dtype)
    return _Product.apply(sparse.source, b, sparse, call)


def _array(name: str, tensor: torch.Tensor) -> np.ndarray:
    if tensor.device.type != "cpu":
        raise differentiable.off_the_cpu(name, tensor.device, f"{name}.cpu()")
    return tensor.detach().resolve_conj().resolve_neg().numpy()


class _Sparse:
    """A's arrays, and the tensor that takes the gradient: A, or the values that it was made of."""

    def __init__(self, A: torch.Tensor) -> None:
        layout = A.layout if isinstance(A, torch.Tensor) else type(A).__name__
        if layout not in (torch.sparse_csr, torch.sparse_coo):
            raise TypeError(f"A must be a sparse CSR or COO tensor, not {layout}; see to_sparse()")
        if A.device.type != "cpu":
            raise differentiable.off_the_cpu("A", A.device, "A.cpu()")
        if A.dim() != 2 or A.dense_dim() or A.shape[0] != A.shape[1]:
            raise ValueError(
                f"A must be one square sparse matrix, but its shape is {tuple(A.shape)}"
            )
        self.source, self._A = A, A.detach()
        if compressed := layout == torch.sparse_csr:
            arrays = self._A.crow_indices(), self._A.col_indices(), self._A.values()
            # The backward pass of `sparse_csr_tensor` makes A dense, so it is passed by.
            made = type(A.grad_fn).__name__ == "SparseCompressedTensorBackward0"
            if made and len(A) > _MOST_DENSE and not A.retains_grad:
                self.source = getattr(A.grad_fn, "_saved_values", A)
        else:
            self._A = self._A.coalesce()
            arrays = *self._A.indices(), self._A.values()
        rows, cols, values = (_array("A", one) for one in arrays)
        self.stored = Stored(len(A), rows, cols, values, compressed)

    def gradient(self, values: torch.Tensor) -> torch.Tensor:
        A, values = self._A, _fitted(values, self.source)
        if self.source.layout == torch.strided:
            return values
        if A.layout == torch.sparse_coo:
            return torch.sparse_coo_tensor(
                A.indices(), values, A.shape, is_coalesced=True, check_invariants=False
            )
        arrays = A.crow_indices(), A.col_indices(), values
        return torch.sparse_csr_tensor(*arrays, A.shape, check_invariants=False)


def _fitted(gradient: torch.Tensor, tensor: torch.Tensor) -> torch.Tensor:
    return (gradient if tensor.is_complex() else gradient.real).to(tensor.dtype).resolve_conj()


def _scalar(sparse: _Sparse, call: Call) -> torch.Tensor:
    if torch.is_grad_enabled() and sparse.source.requires_grad:
        return _Scalar.apply(sparse.source, sparse, call)
    return torch.tensor(call.value(sparse.stored))


def _require_last() -> None:
    """Sparse constructors cut the graph of a gradient, so a later refusal would never be met."""
    if torch.is_grad_enabled():
        raise NotImplementedError(f"{differentiable.SECOND_DERIVATIVE}; pass create_graph=False")


class _Scalar(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, source: torch.Tensor, sparse: _Sparse, call: Call) -> torch.Tensor:
        value, slope = call.value_and_gradient(sparse.stored)
        ctx.sparse = sparse
        ctx.save_for_backward(torch.from_numpy(slope))
        return torch.tensor(value)

    @staticmethod
    def backward(ctx: Any, weight: torch.Tensor) -> Any:
        _require_last()
        return ctx.sparse.gradient(weight * ctx.saved_tensors[0].conj()), None, None


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, source: torch.Tensor, b: torch.Tensor, sparse: _Sparse, call: Call
    ) -> torch.Tensor:
        ctx.sparse, ctx.product = sparse, Product(call, sparse.stored, _array("b", b))
        ctx.save_for_backward(source, b)  # so that a change in place is noticed
        return torch.tensor(ctx.product.value)

    @staticmethod
    def backward(ctx: Any, weights: torch.Tensor) -> Any:
        _require_last()
        _, b = ctx.saved_tensors
        pulled = ctx.product.pull(_array("the gradient", weights.conj()))
        values, vectors = (torch.from_numpy(one).conj() for one in pulled)
        return ctx.sparse.gradient(values), _fitted(vectors, b), None, None
