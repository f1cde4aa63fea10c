"""Fit the table of costs to this machine: counts from the plans, against measured times."""

import argparse
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import scipy.optimize

import fastdiag as fd
from fastdiag.runtime.costs import COSTS

from .choices import calls, matrices
from .measuring import side_by_side

LEAST_WORK, MOST_WORK = 2e7, 3e10
PULL = 0.5  # the weight of each present rate, beside that of one run


def counts(plan):
    """Work is linear in the rates, so a small change to one shows its count."""
    base, found = plan().work, []
    for name, rate in list(COSTS.items()):
        with mock.patch.dict(COSTS, {name: rate * (1 + 1e-6)}):
            found.append((plan().work - base) / (1e-6 * rate))
    return found


def measurements(folder):
    """For each run whose work is known beforehand, its counts for each second."""
    for _, A, shift in matrices(folder):
        for _, call in calls(A, shift):
            plan = fd.plan(call.func, *call.args, **call.keywords)
            for rival in plan, *plan.alternatives:
                forced = partial(
                    call,
                    method=rival.method,
                    rng=0,
                    samples=32 if rival.error_kind == "confidence" else None,
                )
                planned = partial(fd.plan, call.func, *call.args, **forced.keywords)
                if rival.work < MOST_WORK and LEAST_WORK < planned().work < MOST_WORK:
                    yield np.array(counts(planned)) / side_by_side(forced, rounds=1)[0]


def fitted(rates):
    """Nonnegative least squares. A rate that few runs depend on stays near the present one."""
    present = np.array(list(COSTS.values()))
    shares = rates * present / np.median(rates @ present)
    system = np.vstack([shares, PULL * np.identity(len(present))])
    return (
        present
        * scipy.optimize.nnls(system, np.append(np.ones(len(rates)), [PULL] * len(present)))[0]
    )


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--matrices", type=Path, help="a folder of SuiteSparse .mtx files")
    warnings.simplefilter("ignore", fd.ConvergenceWarning)
    rates = np.array(list(measurements(parser.parse_args(argv).matrices)))
    for title, table in ("present", np.array(list(COSTS.values()))), ("fitted", fitted(rates)):
        ratios = rates @ table  # predicted over measured
        unit, (low, high) = np.median(ratios), np.quantile(ratios / np.median(ratios), [0.1, 0.9])
        print(title, {name: float(f"{rate:.2g}") for name, rate in zip(COSTS, table, strict=True)})
        print(
            f"  {1e9 / unit:.2g} ns an operation; 80% of {len(rates)} runs "
            f"are predicted at {low:.2g} to {high:.2g} of their time"
        )


if __name__ == "__main__":
    main()
