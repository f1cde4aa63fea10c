"""Choose how to compute listed entries of the inverse: by selected inversion, or by solves.

Selected inversion (Takahashi's equations) gives only the entries in the pattern of the factors. For
others the pattern is widened and factorised again, unless a solve for each of their rows or columns
costs less.
"""

import contextlib

import numpy as np

from fastdiag.core import require_work
from fastdiag.factorization import ordering, pivoting
from fastdiag.factorization.inverse import Inverse
from fastdiag.factorization.numeric import solve_work
from fastdiag.factorization.symbolic import AssemblyTree, TooExpensive

INVERSION = 1.5  # tuned: the work of selected inversion divided by that of the factorisation


def route(
    tree: AssemblyTree, rows: np.ndarray, cols: np.ndarray, factorised: bool, inside: bool
) -> tuple[AssemblyTree | None, float]:
    """The assembly tree to invert on, or None for solves, and the work with any factorisation.

    `factorised` says that factors on `tree` exist, and `inside` that their pattern is known to hold
    the entries.
    """
    factoring = 0.0 if factorised else tree.work
    if inside:
        return tree, factoring + INVERSION * tree.work
    lines = min(int(np.count_nonzero(np.bincount(indices))) for indices in (rows, cols))
    solves, inversion = factoring + solve_work(tree, lines), factoring + INVERSION * tree.work
    if inversion < solves:
        located = tree.locate(rows, cols)[1]
        # Each row is (index in the list, row, column) in a front, with a -1 outside the pattern.
        missing = located[(located[:, 1] | located[:, 2]) < 0, 0]
        if not len(missing):
            return tree, inversion
        graph = ordering.with_entries(tree.graph, rows[missing], cols[missing])
        with contextlib.suppress(TooExpensive):
            wider = AssemblyTree(graph, tree.order, solves / (1 + INVERSION))
            if (1 + INVERSION) * wider.work < solves:
                return wider, (1 + INVERSION) * wider.work
    return None, solves


def factors_holding(
    inverse: Inverse, rows: np.ndarray, cols: np.ndarray, max_work: float, inside: bool
) -> Inverse | None:
    """Factors whose pattern holds these entries, or None if solves are cheaper.

    Empty `rows` and `cols` mean the diagonal, which every pattern holds.
    """
    if not len(rows):
        return inverse
    old = inverse.numeric
    tree, work = route(old.tree, rows, inverse.columns(cols), True, inside and inverse.rows is None)
    require_work("the inversion", work, max_work)
    if tree is None or tree is old.tree:
        return None if tree is None else inverse
    wider = pivoting.factorise(inverse.system, tree, old.scaled, True)
    return Inverse(inverse.system, wider, inverse.rows)
