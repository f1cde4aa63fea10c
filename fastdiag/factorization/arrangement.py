"""The analysis of one unsymmetric matrix: a row permutation, and its block triangular form.

The multifrontal method works on the pattern of A + A^T, and looks for pivots near the diagonal. If
the pattern is far from symmetric and the diagonal is weak, as with shuffled rows, that fills in far
too much. A weighted matching then brings large entries to the diagonal first (Duff and Koster,
2001). Next, the strongly connected components give a block lower triangular form (Duff and Reid,
1978), of which only the diagonal blocks are ordered and factorised.

Such an assembly tree serves A alone, and with no row permutation also its shifts.
"""

import numpy as np
import scipy.sparse as sp

from fastdiag.core import Staged
from fastdiag.core.csr import frozen, row_indices
from fastdiag.factorization import failures, ordering
from fastdiag.factorization.scaling import StructurallySingular
from fastdiag.factorization.symbolic import (
    AssemblyTree,
    Entries,
    Order,
    TooExpensive,
    inverse_permutation,
)
from fastdiag.factorization.system import System
from fastdiag.matrix.base import Matrix
from fastdiag.pattern.pattern import Pattern
from fastdiag_kernels.ordering.blocks import strong_components

# Tuned: the rows stay in place unless A + A^T has this many times the entries of A. In a symmetric
# pattern, such as a saddle point's, delayed pivots cost less than a matching's fill.
_UNSYMMETRIC = 1.2


def tree_of(
    matrix: Matrix, shifted: bool, max_work: float, times: float = 1, zeros: Entries | None = None
) -> Staged[AssemblyTree]:
    """The assembly tree for A, or if `shifted` for any A - zI, in the stages of `ordering.tree_of`.

    It also holds the rows and columns `zeros`. Unless it is shifted, a structurally singular A is
    refused before any ordering.
    """
    pattern, matched, blocks = matrix.pattern, None, None
    yield times * ordering.least_work(pattern)
    unsymmetric = not matrix.hermitian and pattern.graph.nnz > _UNSYMMETRIC * matrix.nnz
    if not shifted and (unsymmetric or not matrix.diagonal.all()):
        system = System(matrix)
        try:
            rows = system.scaling.rows
        except StructurallySingular as finding:
            raise failures.singular(system, finding.row, structurally=True) from None
        matched = rows if unsymmetric else None
    if zeros is None and not matrix.hermitian and pattern.graph.nnz > matrix.nnz:
        blocks = _blocks(matrix.csr, matched)
    if not (matched is None and blocks is None and zeros is None):
        pattern = _arranged(matrix, matched, blocks, zeros)
    tree = yield from ordering.tree_of(pattern, max_work, times)
    if blocks is not None:
        return AssemblyTree(
            tree.graph, _by_block(tree.order, blocks), np.inf, True, matched, blocks
        )
    return tree.with_rows(matched)


def irreducible_tree(
    matrix: Matrix, matched: np.ndarray | None, entries: Entries, max_work: float
) -> AssemblyTree:
    """A tree with no blocks that also holds these entries of the inverse. May be `TooExpensive`."""
    tree = ordering.analysed(_arranged(matrix, matched, None, entries[::-1]), max_work)
    if tree is None:
        raise TooExpensive
    return tree.with_rows(matched)


def entry_outside(tree: AssemblyTree, csr: sp.csr_array) -> tuple[int, int] | None:
    """The row and the column of an entry that the tree has no place for, if there is one."""
    graph = tree.graph
    same = np.array_equal(graph.indptr, csr.indptr) and np.array_equal(graph.indices, csr.indices)
    if same and tree.is_plain:
        return None
    moved = csr if tree.matched is None else csr[tree.matched]
    rows, cols = (moved.astype(bool) > graph.astype(bool)).nonzero()
    outside = rows != cols
    if tree.blocks is not None:
        outside &= tree.blocks[rows] <= tree.blocks[cols]
    if not outside.any():
        return None
    row, col = rows[outside.argmax()], cols[outside.argmax()]
    return int(row if tree.matched is None else tree.matched[row]), int(col)


def _arranged(
    matrix: Matrix, matched: np.ndarray | None, blocks: np.ndarray | None, zeros: Entries | None
) -> Pattern:
    """The symmetrised pattern of A and the `zeros`, with `matched` rows and within the `blocks`."""
    matrix.memory.reserve("the graph of A", 10.0 * matrix.nnz, temporary=40.0 * matrix.nnz)
    rows, cols = row_indices(matrix.csr), matrix.csr.indices
    if zeros is not None:
        rows, cols = np.append(rows, zeros[0]), np.append(cols, zeros[1])
    rows = rows if matched is None else inverse_permutation(matched)[rows]
    if blocks is not None:
        inside = blocks[rows] == blocks[cols]
        rows, cols = rows[inside], cols[inside]
    half = sp.csr_array((np.ones(len(rows), bool), (rows, cols)), matrix.csr.shape)
    return ordering.pattern_of(frozen(half + half.T), matrix.memory)


def _blocks(csr: sp.csr_array, matched: np.ndarray | None) -> np.ndarray | None:
    """The diagonal block of each column, or None if the matrix is irreducible."""
    n = csr.shape[0]
    rows, blocks = np.arange(n, dtype=np.int32) if matched is None else matched, np.full(n, -1)
    return blocks if strong_components(csr.indptr, csr.indices, rows, blocks) > 1 else None


def _by_block(order: Order, blocks: np.ndarray) -> Order:
    """The order with the blocks one after another, and no supernode across two of them."""
    supernodes = np.repeat(np.arange(len(order.starts) - 1), np.diff(order.starts))
    labels = blocks[order.rows]
    moved = np.argsort(labels, kind="stable")
    opens = np.diff(labels[moved], prepend=-1) | np.diff(supernodes[moved], prepend=-1)
    return Order(order.rows[moved], np.append(np.flatnonzero(opens), len(moved)))
