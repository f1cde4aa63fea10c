"""Choose which slots the sweep computes, and which of its steps run in float32.

The sweep computes entries of a Faber (on an interval, Chebyshev) series p = sum_s c_s F_s(B), in
the normalised B = (A - center) / capacity. Row i of F_s(B) is v_s = v_s-1 B + gamma_s v_s-2, with
v_0 = e_i^T. A *band* is a diagonal of B, modulo n.

A *slot* is the entry of v_s at one offset from i. It is *used* if it enters the result directly,
and *kept* unless a bound shows that setting it to zero is harmless. The entries of F_s(B) often
decay away from the diagonal, so the outer slots may be negligible. A slot's *majorant* bounds its
magnitude in all rows, and its *influence* bounds the change of the result for a unit change in it.

The *weights* are the factors of the v_s in the result, or if `quadratic`, of <v_s, v_s> and
<v_s, v_s-1>, which give the diagonal for a Hermitian A. The errors of pruning and of float32 share
one budget. Weights are divided by it, so that the shares must add up to at most 1.
"""

from functools import partial

import numpy as np

from fastdiag.candidates import weights as weighting
from fastdiag.candidates.weights import Weights
from fastdiag.matrix.bands import Layout, wrapped
from fastdiag.methods.sweep import precision, supports
from fastdiag.methods.sweep.schedule import Schedule, compile_schedule, multiplicities
from fastdiag.methods.sweep.supports import Masks, Step
from fastdiag.quantities import Kind, Problem

_MAX_STEPS = 60  # tuned: beyond this the majorants are too loose to show any slot negligible
# A stencil is a loop that is unrolled over the off-diagonal bands. Tuned: it serves at most this
# many of them, and only if more than this share of the pairs of a slot and a band have an operand.
_MAX_BANDS, _MIN_FILL = 12, 0.4


def schedule(
    problem: Problem,
    layout: Layout,
    weights: Weights,
    degree: int,
    budget: np.ndarray | None,
    compiles: bool,
    prunes: bool,
) -> tuple[Schedule, np.ndarray]:
    """The schedule, and for each function a bound on the error that it adds to an entry.

    That error is at most `budget`, and None allows none. `compiles` says that the job is large
    enough to pay for compiling a stencil, and `prunes` that it pays for a pass over A as well.
    """
    gammas = weighting.recurrence_coefficients(problem, weighting.step_count(problem, degree))
    steps = problem.matrix.pattern.derived(supports.build, layout.has_main, tuple(gammas))
    # By symmetry, such a trace counts the offsets u > 0 twice and leaves out u < 0.
    mirrored = weights.quadratic and problem.need.kind is Kind.TRACE
    used = _used_slots(problem, steps, weights, mirrored)
    kept, spent = [np.ones(len(mask), bool) for mask in used], 0.0  # `spent`: a share of the budget
    stencil, double_steps = compiles and _is_stencil(problem, steps), len(steps)
    if budget is not None and budget.all():
        table = _relative_table(weights, budget)
        if problem.need.kind is Kind.WHOLE:
            norm_bound = problem.approximation.enclosure.faber_bound
            sizes = supports.majorants(steps, layout.band_bounds(problem.matrix.csr), norm_bound)
            used, spent = _large_diagonals(steps, sizes, table)
        elif len(steps) <= _MAX_STEPS and not weights.alarm:  # the bounds need a proven enclosure
            # A mirrored slot counts twice, and so does its rounding error.
            errors = partial(precision.error_bounds, problem, 2 * table if mirrored else table)
            mixed, dropped = stencil and weights.quadratic, np.zeros(len(steps))
            if prunes:
                # Tuned: float32 may take 0.8 of the budget first. Pruning will raise its error, so
                # 1.2 times as much is set aside.
                allowed = 1 - 1.2 * precision.first_within(errors(dropped), 0.8)[1] if mixed else 1
                counts = [multiplicities(step, layout.n, mirrored) for step in steps]
                counts = counts if weights.quadratic else used
                band_bounds = layout.band_bounds(problem.matrix.csr)
                kept, spent, dropped = _large_slots(steps, band_bounds, table, counts, allowed)
            if mixed:
                double_steps, rounding = precision.first_within(errors(dropped), 1 - spent)
                spent += rounding
    error = np.zeros(1) if budget is None else spent * budget
    tables = compile_schedule(layout, steps, used, kept, weights, mirrored, stencil, double_steps)
    return tables, error


def _is_stencil(problem: Problem, steps: list[Step]) -> bool:
    """Whether A is real, with few bands that most slots use, so that an unrolled loop is faster."""
    sources = np.concatenate([step.sources[:, 1:] for step in steps[1:]])
    has_few_bands = 2 <= sources.shape[1] <= _MAX_BANDS and not problem.matrix.is_complex
    return has_few_bands and bool((sources >= 0).mean() > _MIN_FILL)


def _used_slots(problem: Problem, steps: list[Step], weights: Weights, mirrored: bool) -> Masks:
    """For each step, a mask of the slots that enter the result directly.

    With `mirrored`, a trace takes only one of the offsets u and -u; see `multiplicities`.
    """
    n = problem.matrix.n
    if problem.need.kind is Kind.WHOLE:
        return [np.ones(len(step.offsets), bool) for step in steps]
    if not weights.quadratic:
        wanted = np.unique(np.append(wrapped(problem.need.offsets, n), 0))
        return [supports.positions(wanted, step.offsets) >= 0 for step in steps]
    used = [multiplicities(step, n, mirrored) > 0 for step in steps]
    if not weights.table[-1, :, 0].any():  # for an odd degree the last step has only <v_s, v_s-1>
        used[-1] &= steps[-1].sources[:, 0] >= 0
    return used


def _relative_table(weights: Weights, budget: np.ndarray) -> np.ndarray:
    """``weights.table`` reduced over the functions, to the largest ratio of |weight| to budget.

    If complex weights are `split` into real and imaginary parts, |re| + |im| bounds the modulus.
    """
    sizes = np.moveaxis(np.abs(weights.table), 1, -1)
    count = len(budget)
    sizes = sizes[..., :count] + (sizes[..., count : 2 * count] if weights.split else 0)
    return (sizes / budget).max(axis=-1)


def _large_diagonals(
    steps: list[Step], sizes: list[np.ndarray], table: np.ndarray
) -> tuple[Masks, float]:
    """Masks of the slots on the large diagonals of p(A), and the error of dropping the others.

    The diagonal at offset u is at most sum_s table[s] sizes[s][u], in units of the budget. It is
    dropped if that is at most 1, unless it is the main diagonal.
    """
    reach, index = np.unique(np.concatenate([step.offsets for step in steps]), return_inverse=True)
    bounds = np.bincount(index, np.concatenate([c * m for c, m in zip(table, sizes, strict=True)]))
    large = (bounds > 1) | (reach == 0)
    used = [large[np.searchsorted(reach, step.offsets)] for step in steps]
    return used, float(bounds[~large].max(initial=0))


def _large_slots(
    steps: list[Step], bands: np.ndarray, table: np.ndarray, counts: list[np.ndarray], limit: float
) -> tuple[Masks, float, np.ndarray]:
    """Drop the least important slots, for as long as their error stays within `limit`.

    `bands` bounds |B| on each band, and `counts` says how often each slot enters the result. An
    exact slot is at most min(majorant, 2), as ||F_s(B)|| <= 2. The pruned recurrence differs from
    the exact one by these values, carried through the later steps, so

        |error| <= the sum over the dropped slots of min(majorant, 2) * influence.

    Returns masks of the kept slots, that sum, and for each step a bound on the 2-norm of its
    dropped slots.
    """
    sizes = supports.majorants(steps, bands)
    if table.ndim == 1:
        direct = [weight * count for weight, count in zip(table, counts, strict=True)]
    else:
        direct = _derivative_bounds(steps, sizes, table, counts)
    influences = supports.influences(steps, bands, direct)
    shares = np.minimum(np.concatenate(sizes), 2) * np.concatenate(influences)
    shares[0] = np.inf  # v_0 is not computed, so it cannot be left out
    order = np.argsort(shares, kind="stable")
    dropped = order[np.cumsum(shares[order]) <= limit]
    kept = np.ones(len(shares), bool)
    kept[dropped] = False
    masks = np.split(kept, np.cumsum([len(size) for size in sizes])[:-1])
    norms = [np.linalg.norm(size[~mask]) for size, mask in zip(sizes, masks, strict=True)]
    return masks, float(shares[dropped].sum()), np.array(norms)


def _derivative_bounds(
    steps: list[Step], sizes: list[np.ndarray], table: np.ndarray, counts: list[np.ndarray]
) -> list[np.ndarray]:
    """For each step, bounds on the derivative of the weighted inner products by each slot.

    A slot x, with y at the same offset of the step before, adds count * (square x^2 + cross x y).
    The derivatives by x and y are bounded with the majorants `sizes` in place of x and y.
    """
    bounds = [np.zeros(len(size) + 1) for size in sizes]  # the last item collects the slot -1
    for s, (square, cross) in enumerate(table, 1):
        same_offset = steps[s].sources[:, 0]
        previous = supports.gathered(sizes[s - 1], same_offset)
        bounds[s][:-1] += counts[s] * (2 * square * sizes[s] + cross * previous)
        bounds[s - 1][same_offset] += counts[s] * cross * sizes[s]
    return [bound[:-1] for bound in bounds]
