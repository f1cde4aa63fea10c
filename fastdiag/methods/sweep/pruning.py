"""Choose the slots of a schedule: those that the answer uses, less the negligible ones."""

import functools

import numpy as np

from fastdiag.candidates import weights as weighing
from fastdiag.candidates.weights import Weights
from fastdiag.matrix.bands import Layout, wrapped
from fastdiag.methods.sweep import precision, supports
from fastdiag.methods.sweep.schedule import Schedule, compile_schedule, counts
from fastdiag.methods.sweep.supports import Step
from fastdiag.quantities import Kind, Problem

_MOST_STEPS = 60  # beyond this the majorants are too loose to show anything negligible
_MOST_BANDS, _LEAST_FILL = 12, 0.4  # of a stencil; both are empirical


def schedule(
    problem: Problem,
    layout: Layout,
    weights: Weights,
    degree: int,
    budget: np.ndarray | None,
    large: bool,
    prune: bool,
) -> tuple[Schedule, np.ndarray]:
    """The schedule, and the error that it adds to each entry, within each function's `budget`.

    A `large` job pays for compiling a stencil. With `prune` it pays for a pass over A too.
    """
    coefficients = weighing.recurrence_coefficients(problem, weighing.step_count(problem, degree))
    steps = problem.matrix.pattern.derived(supports.build, layout.main, tuple(coefficients))
    mirrored = weights.quadratic and problem.need.kind is Kind.TRACE
    used = _used(problem, steps, weights, mirrored)
    kept, spent = [np.ones(len(mask), bool) for mask in used], 0.0
    double = len(steps) if large and _is_stencil(problem, steps) else None
    if budget is not None and budget.all():
        table = _relative_table(weights, budget)
        if problem.need.kind is Kind.WHOLE:
            ceiling = problem.approximation.enclosure.faber_bound
            sizes = supports.majorants(steps, layout.largest(problem.matrix.csr), ceiling)
            used, spent = _large_diagonals(steps, sizes, table)
        elif len(steps) <= _MOST_STEPS and not weights.alarm:
            costs = functools.partial(precision.costs, problem, (1 + mirrored) * table)
            single, dropped = double and weights.quadratic, np.zeros(len(steps))
            if prune:
                room = 1 - 1.2 * precision.first_within(costs(dropped), 0.8)[1] if single else 1
                times = (
                    [counts(one, layout.n, mirrored) for one in steps] if table.ndim > 1 else used
                )
                bands = layout.largest(problem.matrix.csr)
                kept, spent, dropped = _large_slots(steps, bands, table, times, room)
            if single:
                double, cost = precision.first_within(costs(dropped), 1 - spent)
                spent += cost
    error = np.zeros(1) if budget is None else spent * budget
    return compile_schedule(layout, steps, used, kept, weights, mirrored, double), error


def _is_stencil(problem: Problem, steps: list[Step]) -> bool:
    sources = np.concatenate([step.sources[:, 1:] for step in steps[1:]])
    few = 2 <= sources.shape[1] <= _MOST_BANDS and not problem.matrix.is_complex
    return few and bool((sources >= 0).mean() > _LEAST_FILL)


def _used(problem: Problem, steps: list[Step], weights: Weights, mirrored: bool) -> list:
    n = problem.matrix.n
    if problem.need.kind is Kind.WHOLE:
        return [np.ones(len(step.offsets), bool) for step in steps]
    if not weights.quadratic:
        wanted = np.unique(np.append(wrapped(problem.need.offsets, n), 0))
        return [supports.places(wanted, step.offsets) >= 0 for step in steps]
    used = [counts(step, n, mirrored) > 0 for step in steps]
    if not weights.table[-1, :, 0].any():  # an odd degree takes only <v_s, v_s-1> of the last step
        used[-1] &= steps[-1].sources[:, 0] >= 0
    return used


def _relative_table(weights: Weights, budget: np.ndarray) -> np.ndarray:
    """For each step, the largest ratio of a function's weight to its budget."""
    sizes = np.moveaxis(np.abs(weights.table), 1, -1)
    count = len(budget)
    sizes = sizes[..., :count] + (sizes[..., count : 2 * count] if weights.split else 0)
    return (sizes / budget).max(axis=-1)


def _large_diagonals(
    steps: list[Step], sizes: list[np.ndarray], table: np.ndarray
) -> tuple[list[np.ndarray], float]:
    """The slots on diagonals of p(A) that may exceed the budget, and the largest other one."""
    reach, place = np.unique(np.concatenate([step.offsets for step in steps]), return_inverse=True)
    bounds = np.bincount(place, np.concatenate([c * m for c, m in zip(table, sizes, strict=True)]))
    large = (bounds > 1) | (reach == 0)
    used = [large[np.searchsorted(reach, step.offsets)] for step in steps]
    return used, float(bounds[~large].max(initial=0))


def _large_slots(
    steps: list[Step], bands: np.ndarray, table: np.ndarray, times: list[np.ndarray], room: float
) -> tuple[list[np.ndarray], float, np.ndarray]:
    """All slots but the least important, whose shares of the budget add up to at most `room`.

    Then that sum, and for each step a bound on the norm of what it leaves out.
    """
    sizes = supports.majorants(steps, bands)
    if table.ndim == 1:
        direct = [weight * count for weight, count in zip(table, times, strict=True)]
    else:
        direct = _slopes(steps, sizes, table, times)
    influences = supports.influences(steps, bands, direct)
    shares = np.minimum(np.concatenate(sizes), 2) * np.concatenate(influences)
    shares[0] = np.inf  # F_0 is not computed, so it cannot be left out
    order = np.argsort(shares, kind="stable")
    dropped = order[np.cumsum(shares[order]) <= room]
    kept = np.ones(len(shares), bool)
    kept[dropped] = False
    masks = np.split(kept, np.cumsum([len(size) for size in sizes])[:-1])
    norms = [np.linalg.norm(size[~mask]) for size, mask in zip(sizes, masks, strict=True)]
    return masks, float(shares[dropped].sum()), np.array(norms)


def _slopes(
    steps: list[Step], sizes: list[np.ndarray], table: np.ndarray, times: list[np.ndarray]
) -> list[np.ndarray]:
    """Bounds on the derivatives of the weighted inner products by each slot."""
    slopes = [np.zeros(len(size) + 1) for size in sizes]
    for s, (square, cross) in enumerate(table, 1):
        own = steps[s].sources[:, 0]
        other = supports.gathered(sizes[s - 1], own)
        slopes[s][:-1] += times[s] * (2 * square * sizes[s] + cross * other)
        slopes[s - 1][own] += times[s] * cross * sizes[s]
    return [slope[:-1] for slope in slopes]
