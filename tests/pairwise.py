"""A small subset of test cases that still holds every pair of values that occurs in any of them."""

import itertools


def pairs_in(case):
    return set(itertools.combinations(enumerate(case), 2))


def pairwise(cases):
    """Choose greedily: first the cases whose pairs are all new, then those with ever fewer."""
    cases, covered, chosen = [(case, pairs_in(case)) for case in cases], set(), []
    for least in range(len(cases[0][1]), 0, -1):
        for case, pairs in cases:
            if len(pairs - covered) >= least:
                chosen.append(case)
                covered |= pairs
    return chosen
