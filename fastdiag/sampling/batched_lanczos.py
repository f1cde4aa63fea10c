"""Eight independent Lanczos recurrences in one pass over A, which keep two blocks of vectors."""

from typing import NamedTuple

import numpy as np

from fastdiag.core.limits import EPS
from fastdiag.matrix.base import Matrix
from fastdiag.runtime import execution
from fastdiag.runtime.lanes import aligned_zeros
from fastdiag_kernels.krylov import lanczos as kernel

LANES = 8
BITS = np.arange(256)[:, None] >> np.arange(LANES) & 1  # of each mask, one for each lane


class Stored(NamedTuple):
    """A Hermitian matrix as the kernels take it, and a power of 2 near its norm.

    `arrays` are those of CSR, or shifts and the bands of the lower triangle.
    """

    arrays: tuple[np.ndarray, ...]
    unit: float
    defect: float
    precision: float = 0.0
    hermitian: bool = True

    @classmethod
    def of(cls, matrix: Matrix) -> "Stored":
        csr = matrix.csr
        unit = 2.0 ** np.frexp(max(map(abs, matrix.surrogate.survey.gershgorin)))[1]
        shifts = np.append(0, matrix.offsets[matrix.offsets > 0]).astype(np.int64)
        if (2 * len(shifts) - 2) * matrix.n > 1.3 * matrix.nnz:  # the bands would be mostly zeros
            return cls((csr.indptr, csr.indices, csr.data), unit, matrix.defect)
        bands = np.zeros((len(shifts), matrix.n), csr.dtype)
        for band, shift in zip(bands, shifts, strict=True):
            band[shift:] = csr.diagonal(-shift)
        return cls((shifts, bands), unit, matrix.defect)


def new_block(n: int, dtype: np.dtype) -> np.ndarray:
    return aligned_zeros(n * LANES, dtype).reshape(n, LANES)


class BatchedLanczos:
    """The coefficients of A / `unit` for each probe. It takes over the memory of `probes`.

    Bit l of ``masks[i]``, if there are masks, says whether lane l keeps row and column i. A lane
    that has found an invariant subspace goes on with couplings of 0.
    """

    def __init__(self, source: Stored | Matrix, probes: np.ndarray, masks: np.ndarray) -> None:
        self._source, self._masks = source, masks
        self.defect, self.precision = source.defect, source.precision
        self._twice = 1 + 1j if np.iscomplexobj(probes) else 1.0
        self._table = BITS * self._twice
        self._image = probes
        self._current = self._previous = probes
        self.norms, energies = self._step(np.array([[0.0], [1.0], [0.0]]) * np.ones(LANES))
        self._previous = new_block(len(probes), probes.dtype)
        self.unit = source.unit if isinstance(source, Stored) else self._operator_unit()
        self._lengths = (
            np.full(LANES, np.inf),
            np.sqrt(np.where(self.norms > 0, self.norms, np.inf)),
        )
        alpha = energies / self.unit / self._lengths[1] ** 2
        alpha[self.norms == 0] = alpha[np.argmax(self.norms)]  # a node at which f is finite
        self.alphas, self.betas = [alpha], [np.zeros(LANES)]
        self._size = np.abs(alpha)

    @property
    def is_long(self) -> bool:
        """Whether a step costs more than a look at the rules."""
        return len(self._current) > 50 * len(self.alphas) ** 2 + 20_000

    @property
    def exhausted(self) -> bool:
        return bool(np.isinf(self._lengths[1]).all())

    def extend(self, steps: int) -> None:
        """Go on until there are this many alphas. A length of infinity switches a lane off."""
        while len(self.alphas) < steps and not self.exhausted:
            execution.checkpoint()
            before, length = self._lengths
            factors = [1 / length / self.unit, -self.alphas[-1] / length, -self.betas[-1] / before]
            norms, energies = self._step(np.array(factors))
            beta = np.sqrt(norms)
            self._size = np.maximum(self._size, beta)
            alive = beta > 32 * EPS * self._size
            self._lengths = length, np.where(alive, beta, np.inf)
            alpha = energies / self.unit / self._lengths[1] ** 2
            self.alphas.append(np.where(alive, alpha, self.alphas[0]))
            self.betas.append(beta * alive)

    def _step(self, factors: np.ndarray) -> np.ndarray:
        """See `fastdiag_kernels.krylov.lanczos`."""
        source, current, new = self._source, self._current, self._previous
        if isinstance(source, Stored):
            sums = np.zeros((2, LANES), new.dtype)
            step = kernel.Step(current, new, factors * self._twice, self._masks, self._table, sums)
            run = kernel.step_on_bands if len(source.arrays) == 2 else kernel.step_on_csr
            run(*source.arrays, step, (0,) * LANES)
            sums = sums.real + sums.imag
        else:
            new = factors[0] * self._image + factors[1] * current + factors[2] * new
            self._image = source.multiply(new)
            sums = np.array([(new.conj() * other).sum(axis=0).real for other in (new, self._image)])
        self._current, self._previous = new, current
        return sums

    def _operator_unit(self) -> float:
        return float(2.0 ** np.frexp(np.abs(self._image).max())[1])
