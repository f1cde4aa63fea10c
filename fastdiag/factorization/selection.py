"""The cheaper way to entries of the inverse: solves, or a tree that is widened to hold them."""

import contextlib

import numpy as np

from fastdiag.core.limits import require_work
from fastdiag.factorization import ordering, pivoting
from fastdiag.factorization.inverse import Inverse
from fastdiag.factorization.numeric import solve_work
from fastdiag.factorization.symbolic import AssemblyTree, TooExpensive

_INVERSION = 1.5  # its work over that of the factorisation


def route(
    tree: AssemblyTree, rows: np.ndarray, cols: np.ndarray, factorised: bool, inside: bool
) -> tuple[AssemblyTree | None, float]:
    """The tree to invert on, or None for solves, and the work, with any factorisation.

    `inside` says that the entries are known to lie on the tree.
    """
    before = tree.work * (not factorised)
    if inside:
        return tree, before + _INVERSION * tree.work
    lines = min(int(np.count_nonzero(np.bincount(one))) for one in (rows, cols))
    solves, inversion = before + solve_work(tree, lines), before + _INVERSION * tree.work
    if inversion < solves:
        found = tree.locate(rows, cols)[1]
        missing = found[(found[:, 1] | found[:, 2]) < 0, 0]
        if not len(missing):
            return tree, inversion
        graph = ordering.with_entries(tree.graph, rows[missing], cols[missing])
        with contextlib.suppress(TooExpensive):
            wider = AssemblyTree(graph, tree.order, solves / (1 + _INVERSION))
            if (1 + _INVERSION) * wider.work < solves:
                return wider, (1 + _INVERSION) * wider.work
    return None, solves


def holding(
    inverse: Inverse, rows: np.ndarray, cols: np.ndarray, max_work: float, inside: bool
) -> Inverse | None:
    """Factors whose tree holds these entries, or else the diagonal. None if solves are cheaper."""
    if not len(rows):
        return inverse
    old = inverse.numeric
    tree, work = route(old.tree, rows, inverse.columns(cols), True, inside and inverse.rows is None)
    require_work("the inversion", work, max_work)
    if tree is None or tree is old.tree:
        return None if tree is None else inverse
    wider = pivoting.factorise(inverse.system, tree, old.scaled, True)
    return Inverse(inverse.system, wider, inverse.rows)
