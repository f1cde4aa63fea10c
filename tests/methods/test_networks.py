"""Deflation and sampling for diagonals, and the networkx backend, against dense algebra."""

import os
import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import fastdiag as fd
from oracles.dense import assert_covers, exponential, hermitian_function
from oracles.matrices import banded, grid

backend = pytest.mark.skipif(not hasattr(nx, "config"), reason="needs networkx 3.4")


def hubs(n):
    """With a far tail, a small component and isolated nodes."""
    G = nx.barabasi_albert_graph(n, 8, seed=0)
    nx.add_path(G, range(n - 1, n + 6))
    return nx.disjoint_union_all([G, nx.cycle_graph(5), nx.empty_graph(3)])


def by_series(A):
    """The diagonal of exp(A) by squaring, where nothing cancels."""
    term = total = np.identity(A.shape[0])
    for k in range(1, 30):
        total = total + (term := A @ term / (64 * k))
    return np.linalg.matrix_power(total, 64).diagonal()


def test_deflation_is_accurate_relative_to_each_node():
    A = nx.to_scipy_sparse_array(hubs(900), dtype=float)
    result = fd.subgraph_centrality(A, rtol=1e-3, rng=0, method="deflated")
    assert result.method == "deflated" and result.converged
    assert abs(result.value / by_series(A) - 1).max() <= result.info["relative_error"] <= 1.01e-3


def test_deflation_serves_diagonals_and_entries():
    A = nx.to_scipy_sparse_array(hubs(400), dtype=float)
    F, options = exponential(A), {"method": "deflated", "rng": 0}
    assert_covers(fd.diagonal(A, "exp", **options), F.diagonal())
    assert_covers(fd.entries(A, "exp", [0, 5], [9, 5], **options), F[[0, 5], [9, 5]])
    with pytest.raises(ValueError, match="nowhere negative"):
        fd.diagonal(A, "sin", **options)


@pytest.mark.parametrize(
    "G", [nx.karate_club_graph(), nx.barabasi_albert_graph(600, 3, 0), nx.complete_graph(730)]
)
def test_normalized_centrality(G):
    values, vectors = np.linalg.eigh(nx.to_numpy_array(G, weight=None))
    exact = vectors**2 @ np.exp(values - values[-1])
    assert_covers(fd.subgraph_centrality(G, normalized=True, rng=0), exact)


@pytest.mark.slow
def test_one_interval_covers_a_whole_diagonal():
    A = banded(300, [1, 2, 40], hermitian=True)
    exact, options = exponential(A).diagonal(), {"method": "stochastic-diagonal", "samples": 32}
    found = [fd.diagonal(A, "exp", rng=seed, degree=14, **options) for seed in range(100)]
    assert sum(abs(one.value - exact).max() <= one.error for one in found) >= 99
    assert max(one.error for one in found) < 2 * exact.max()


@pytest.mark.parametrize("form", [sp.csr_array, aslinearoperator])
@pytest.mark.parametrize("kind", [{"hermitian": True, "complex_values": True}, {}])
def test_sampled_diagonals_of_every_kind(form, kind):
    A = banded(80, [-3, 1, 9], **kind) / 8
    result = fd.diagonal(form(A), "exp", method="stochastic-diagonal", rtol=0.1, rng=0)
    assert_covers(result, exponential(A).diagonal())
    assert result.converged and result.error_kind == "confidence"


@pytest.mark.slow
def test_the_best_diagonal_comes_back_at_max_work():
    A = grid(12, 12, 8, disorder=1)
    with pytest.warns(fd.ConvergenceWarning, match="max_work"):
        result = fd.diagonal(
            A, f := fd.functions.fermi(0, 5), method="stochastic-diagonal", max_work=1e9, rng=0
        )
    assert_covers(result, hermitian_function(A, f).diagonal())


@pytest.mark.slow
def test_hubs_do_not_set_the_degree_of_an_inverse():
    G = nx.disjoint_union(nx.barabasi_albert_graph(2000, 3, seed=0), nx.star_graph(300))
    A = sp.csr_array(nx.laplacian_matrix(G) + sp.eye_array(len(G)))
    inverse, b = np.linalg.inv(A.toarray()), np.cos(np.arange(len(G)))
    sampled = fd.diagonal(A, "inv", atol=0.01, method="stochastic-diagonal", rng=0)
    assert_covers(sampled, inverse.diagonal())
    product = fd.apply(A, "inv", b, method="krylov")
    assert_covers(product, inverse @ b)
    assert_covers(fd.entries(A, "inv", [0, 7], [3, 7], method="krylov"), inverse[[0, 7], [3, 7]])
    assert sampled.degree < 40 and product.error_kind == "bound"


@pytest.mark.slow
@backend
def test_networkx_passes_its_own_tests_through_the_backend(tmp_path):
    folder = Path(nx.__file__).parent / "algorithms"
    names = ["tree/tests/test_mst", "tests/test_distance_measures"]
    names += [
        f"centrality/tests/test_{one}"
        for one in ("subgraph", "current_flow_closeness", "katz_centrality")
    ]
    chosen = "Resistance or Kemeny or NumberSpanningTrees or subgraph or closeness or katz"
    command = [sys.executable, "-m", "pytest", "-p", "no:cacheprovider", "-k", chosen]
    variables = {"NETWORKX_TEST_BACKEND": "fastdiag", "NETWORKX_FALLBACK_TO_NX": "1"}
    paths = [folder / f"{name}.py" for name in names]
    done = subprocess.run(
        [*command, *paths], cwd=tmp_path, env=os.environ | variables, capture_output=True, text=True
    )
    assert done.returncode == 0 and "xfailed" not in done.stdout, done.stdout


@backend
@pytest.mark.filterwarnings("ignore:Note. conversions")
@pytest.mark.parametrize(
    ("name", "arguments"),
    [(name, {}) for name in ("estrada_index", "subgraph_centrality", "subgraph_centrality_exp")]
    + [("katz_centrality", {"alpha": 0.01, "weight": "weight"})]
    + [("resistance_distance", {"nodeA": "Valjean", "weight": "weight"})]
    + [
        (name, {"weight": "weight"})
        for name in (
            "effective_graph_resistance",
            "kemeny_constant",
            "number_of_spanning_trees",
            "current_flow_closeness_centrality",
        )
    ],
)
def test_the_backend_answers_and_raises_as_networkx_does(name, arguments):
    call, G = getattr(nx, name), nx.les_miserables_graph()
    G.add_edge("Javert", "Javert", weight=2)
    for graph in G, nx.DiGraph(G), nx.Graph(), nx.union(G, nx.path_graph(2)):
        if not graph and name == "subgraph_centrality_exp":
            continue
        try:
            expected = call(graph, **arguments)
        except nx.NetworkXException as error:
            with pytest.raises(type(error)):
                call(graph, **arguments, backend="fastdiag")
        else:
            found = call(graph, **arguments, backend="fastdiag")
            assert type(found) is type(expected) and found == pytest.approx(expected, rel=1e-7)


@pytest.mark.slow
@backend
def test_networkx_imports_no_numba_and_keeps_tiny_graphs():
    script = "import sys, networkx as nx; nx.estrada_index(nx.path_graph(9))"
    script += "; print('numba' in sys.modules)"
    script += "; nx.estrada_index(nx.path_graph(600)); print('numba' in sys.modules)"
    environment = os.environ | {"NETWORKX_BACKEND_PRIORITY": "fastdiag"}
    assert subprocess.check_output([sys.executable, "-c", script], env=environment).split() == [
        b"False",
        b"True",
    ]


@backend
@pytest.mark.filterwarnings("ignore:Note. conversions", "ignore::RuntimeWarning")
def test_the_backend_follows_networkx_on_tiny_graphs_and_on_overflow():
    def answer(call, G, **options):
        try:
            return call(G, **options)
        except (nx.NetworkXException, ZeroDivisionError) as error:
            return type(error)

    closeness = nx.current_flow_closeness_centrality
    for G in nx.empty_graph(0), nx.empty_graph(1):
        assert answer(closeness, G, backend="fastdiag") == answer(closeness, G)
    assert nx.estrada_index(nx.complete_graph(750), backend="fastdiag") == np.inf


@backend
def test_a_graph_that_has_been_through_the_backend_unpickles_without_it():
    G = nx.karate_club_graph()
    exact = nx.estrada_index(G, backend="fastdiag")
    script = "import sys, pickle; sys.modules['fastdiag_networkx'] = sys.modules['fastdiag'] = None"
    script += "; assert len(pickle.load(sys.stdin.buffer)) == 34"
    subprocess.run(
        [sys.executable, "-W", "ignore", "-c", script], input=pickle.dumps(G), check=True
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # networkx notes that it uses its cache
        assert nx.estrada_index(pickle.loads(pickle.dumps(G)), backend="fastdiag") == exact
