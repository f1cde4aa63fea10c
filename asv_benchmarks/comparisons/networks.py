"""Graphs with hubs, beside `eigsh`, networkit and networkx."""

import argparse
import warnings
from functools import partial
from pathlib import Path

import networkx as nx
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh

import fastdiag as fd

from .measuring import peak_memory, side_by_side
from .rational import workloads


def calls(made, G):
    shifted = sp.csr_array(sp.eye_array(G.shape[0]) + made.laplacian(G))
    centrality = partial(fd.subgraph_centrality, G, rtol=1e-3, rng=0)
    return centrality, partial(fd.diagonal, shifted, "inv", atol=0.01, rng=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="that holds workloads.py and matrices")
    folder = parser.parse_args().folder
    warnings.filterwarnings("ignore", "Note: conversions")
    made = workloads(folder)
    G, power = made.scale_free(10**5), nx.Graph(fd.load(folder / "matrices" / "power.mtx"))
    small, large = calls(made, G), calls(made, made.scale_free(10**6))
    rows = [("centrality", small[0], "`eigsh`", partial(eigsh, G, 64, which="LA"))]
    for call in nx.effective_graph_resistance, nx.kemeny_constant:
        ours = partial(call, power, backend="fastdiag")
        rows.append((f"`{call.__name__}`", ours, "networkx", partial(call, power)))
    for name, call, title, peer in rows:
        ours, theirs = side_by_side(call, peer, rounds=1)
        print(f"| {name} | {ours:.2g} | {title} | {theirs / ours:.3g} |", flush=True)
    for one, other in zip(small, large, strict=True):
        times, memory = side_by_side(one, other, rounds=0), peak_memory(other) / peak_memory(one)
        print(
            f"ten times the nodes: {times[1] / times[0]:.1f} in time, {memory:.1f} in memory",
            flush=True,
        )


if __name__ == "__main__":
    main()
