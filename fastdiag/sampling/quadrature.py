"""Quadratic forms v* f(A) v by Lanczos quadrature, with more steps until they have settled.

The Gauss and Gauss-Radau rules are those of Golub and Meurant (Matrices, Moments and Quadrature).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastdiag.approximation import settling
from fastdiag.approximation.dense import at_eigenvalues, check_promise, play
from fastdiag.approximation.polynomial import Approximation
from fastdiag.core.limits import EPS
from fastdiag.runtime import execution
from fastdiag.sampling.batched_lanczos import BatchedLanczos
from fastdiag.scalar.function import Function
from fastdiag_kernels.krylov import quadrature as kernel

FEWEST_STEPS = 6
_SWINGS = 4  # changes that are still to come if the error falls like 1 / steps
_LONG_RULE = 500  # nodes, from which on Ctrl-C is heard between the lanes


class Goal(NamedTuple):
    """When the forms of a block have settled.

    Their errors may add up to `relative` times the magnitude of their sum, clipped to between
    `floor` and `ceiling` times the sum of <v, v>. Those two have one number for each function.
    """

    relative: float
    floor: np.ndarray
    ceiling: np.ndarray
    first_steps: int
    most_steps: int

    def allowed(self, values: np.ndarray, norms: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            own = self.relative * np.abs(values.sum(axis=1))
            total = norms.sum() or 1.0
            return np.clip(own, self.floor * total, self.ceiling * total)


class Forms(NamedTuple):
    """Values, errors and the part of those that is rounding; each has shape (functions, probes).

    `degree` is the least up to which any of them is exact for polynomials.
    """

    values: np.ndarray
    errors: np.ndarray
    rounding: np.ndarray
    matvecs: int
    degree: float


class Gauss:
    """The rules of a `BatchedLanczos`.

    With an approximation, Gauss-Radau rules with a node at either end of its interval show what
    eigenvalues that Lanczos has not met yet could change. For a monotone function they bracket
    the form. For others, the trend of the Gauss rules counts too.
    """

    def __init__(
        self,
        lanczos: BatchedLanczos,
        functions: Sequence[Function],
        approximation: Approximation | None,
        promise: tuple[float, float] | None,
    ) -> None:
        self._lanczos, self._functions = lanczos, functions
        self._approximation, self._promise = approximation, promise

    def settle(self, goal: Goal) -> Forms:
        lanczos = self._lanczos
        proven = self._approximation and self._approximation.enclosure.proven
        bracketed = proven and all(function.monotone for function in self._functions)
        steps = max(min(goal.first_steps, goal.most_steps), FEWEST_STEPS)
        if bracketed and lanczos.is_long:  # a bracket needs no history
            steps = max(min(goal.first_steps, steps), 3)
        gap = 2 * max(steps // 12, 1)  # even, for a symmetric spectrum makes odd rules differ
        seen = [] if bracketed else [self._gauss(steps - k * gap, rough=True)[0] for k in (2, 1)]
        while True:
            values, rounding = self._gauss(steps)
            allowed = np.maximum(goal.allowed(values, lanczos.norms), rounding.sum(axis=1))
            last, seen = steps >= goal.most_steps, [*seen[-2:], values]
            errors = np.zeros(values.shape) if bracketed else self._trend(seen, rounding)
            if exact := lanczos.exhausted and steps >= len(lanczos.alphas):
                errors[:] = 0
            elif (approximation := self._approximation) is not None:
                most = np.outer(2 * approximation.error(2 * steps - 1), lanczos.norms)
                if last or (np.minimum(errors, most).sum(axis=1) <= allowed).all():
                    errors = np.maximum(errors, self._radau_gap(steps, approximation, values))
                errors = np.minimum(errors, most)
            if last or (errors.sum(axis=1) <= allowed).all():
                matvecs = len(lanczos.alphas) * int(np.count_nonzero(lanczos.norms))
                degree = np.inf if exact else 2 * steps - 1
                return Forms(values, errors + rounding, rounding, matvecs, degree)
            more = 1 + steps // 16 if bracketed and lanczos.is_long else 2 * max(steps // 8, 1)
            steps = min(steps + more, max(goal.most_steps, steps + 2))

    def _trend(self, seen: list[np.ndarray], rounding: np.ndarray) -> np.ndarray:
        """The errors that the last three values suggest."""
        earlier, changes = np.abs(np.diff(seen, axis=0))
        if self._approximation is None or not self._approximation.resolved:
            # At a kink the rules swing about the form, and one change may be small by luck.
            return _SWINGS * np.maximum(changes, earlier)
        total = changes.sum(axis=1)
        moving = total > rounding.sum(axis=1)
        ahead = settling.remaining(total, earlier.sum(axis=1)) / np.where(moving, total, np.inf)
        return changes * np.maximum(ahead, 1)[:, None]

    def _gauss(self, steps: int, rough: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The forms, and unless `rough` the rounding errors from their nodes and weights."""
        self._lanczos.extend(steps)
        steps = min(steps, len(self._lanczos.alphas))
        nodes, first = self._rule(steps, np.nan)
        noise = (EPS * (64 + steps) + self._lanczos.precision) * np.abs(nodes).max()
        check_promise(self._promise, nodes, 100 * noise)
        where = "a Ritz value of A"
        at_nodes = np.array([at_eigenvalues(f, nodes, noise, where) for f in self._functions])
        values = self._integrate(at_nodes * first**2)
        if rough:
            return values, np.zeros(0)
        pairs = zip(self._functions, at_nodes, strict=True)
        shift = np.array([play(f, nodes, own, noise + self._lanczos.defect) for f, own in pairs])
        rounding = np.where(first, shift, 0) * first**2 + EPS * (8 + steps) * np.abs(
            at_nodes * first
        )
        return values, self._integrate(rounding)

    def _rule(self, steps: int, fixed: float) -> tuple[np.ndarray, np.ndarray]:
        """For each lane the nodes, and the square roots of the weights up to sign."""
        lanczos = self._lanczos
        nodes = np.array(lanczos.alphas[:steps]).T.copy()
        couplings = np.array([*lanczos.betas[1:steps], lanczos.betas[0]]).T.copy()
        first, size = np.zeros(nodes.shape), len(nodes) if steps < _LONG_RULE else 1
        for lane in range(0, len(nodes), size):
            execution.checkpoint()
            own = slice(lane, lane + size)
            kernel.rules(nodes[own], couplings[own], fixed / lanczos.unit, first[own])
        return nodes * lanczos.unit, first

    def _radau_gap(self, steps: int, approximation: Approximation, gauss: np.ndarray) -> np.ndarray:
        ends, gaps = approximation.enclosure.ends, []
        # A little outside, or a Ritz value that has reached an end would keep the node out.
        room = EPS * (1000 + 16 * steps) * max(map(abs, ends))
        for end in ends[0] - room, ends[1] + room:
            nodes, first = self._rule(steps, end)
            at_nodes = np.array([f(np.clip(nodes, *ends)) for f in self._functions])
            gaps.append(np.abs(self._integrate(at_nodes * first**2) - gauss))
        return np.maximum(*gaps)

    def _integrate(self, terms: np.ndarray) -> np.ndarray:
        try:
            with np.errstate(over="raise"):
                return terms.sum(axis=-1) * self._lanczos.norms
        except FloatingPointError:
            raise ValueError("the trace of f(A) overflows double precision") from None
