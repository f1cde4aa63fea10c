"""Fit the table of prices to this machine: counts from the plans, against measured times."""

import argparse
import functools
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import scipy.optimize

import fastdiag as fd
from fastdiag.runtime.costs import PRICES

from .choices import calls, matrices
from .measuring import side_by_side

LEAST_WORK, MOST_WORK = 2e7, 3e10


def counts(plan):
    """Work is linear in the prices, so a small change to one shows its count."""
    base, found = plan().work, []
    for name, price in list(PRICES.items()):
        with mock.patch.dict(PRICES, {name: price * (1 + 1e-6)}):
            found.append((plan().work - base) / (1e-6 * price))
    return found


def measurements(folder):
    for _, A, shift in matrices(folder):
        for _, quantity, arguments, rtol in calls(A, shift):
            plan = fd.plan(quantity, *arguments, rtol=rtol)
            for offer in plan, *plan.alternatives:
                if LEAST_WORK < offer.work < MOST_WORK and offer.error_kind != "confidence":
                    options = {"method": offer.method, "rtol": rtol, "rng": 0}
                    (seconds,) = side_by_side(
                        functools.partial(quantity, *arguments, **options), rounds=1
                    )
                    row = counts(functools.partial(fd.plan, quantity, *arguments, **options))
                    yield np.array(row) / seconds


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--matrices", type=Path, help="a folder of SuiteSparse .mtx files")
    warnings.simplefilter("ignore", fd.ConvergenceWarning)
    rates = np.array(list(measurements(parser.parse_args(argv).matrices)))
    units = np.linalg.norm(rates, axis=0)
    fitted = scipy.optimize.nnls(rates / units, np.ones(len(rates)))[0] / units
    for title, table in ("present", np.array(list(PRICES.values()))), ("fitted", fitted):
        ratios = rates @ table  # predicted over measured
        unit, (low, high) = np.median(ratios), np.quantile(ratios / np.median(ratios), [0.1, 0.9])
        print(
            title,
            {name: float(f"{p / table[0]:.2g}") for name, p in zip(PRICES, table, strict=True)},
        )
        print(
            f"  {1e9 * table[0] / unit:.2g} ns an operation; 80% of {len(rates)} runs "
            f"are predicted at {low:.2g} to {high:.2g} of their time"
        )


if __name__ == "__main__":
    main()
