"""The paper's sets by their definitions, on Python sets."""


def powers(offsets, n, k):
    """S_0 to S_k."""
    sets = [{0}]
    for _ in range(k):
        sets.append({s + r for s in sets[-1] for r in offsets if abs(s + r) < n})
    return sets


def reach(offsets, n, k):
    return set().union(*powers(offsets, n, k))


def delta(offsets, n, i, j, k):
    """The double union of section 4, not the shorter form of the proposition."""
    sets, found = powers(offsets, n, k), set()
    for length in range(k + 1):
        for split in range(length + 1):
            found |= {i + s for s in sets[split]} & {j - s for s in sets[length - split]}
    return {t for t in found if 0 <= t < n}


def algorithm_1(forbidden, n):
    parts, left = [None] * n, set(range(n))
    for part in range(n):
        free = set(left)
        while free:
            i = min(free)
            parts[i] = part
            left.remove(i)
            free -= {i} | {i + u for u in forbidden} | {i - u for u in forbidden}
    return parts


def ball(graph, rows, radius):
    """The rows within `radius` edges of `rows` in a CSR graph."""
    found = set(map(int, rows))
    for _ in range(radius):
        found |= {
            int(j) for i in found for j in graph.indices[graph.indptr[i] : graph.indptr[i + 1]]
        }
    return found
