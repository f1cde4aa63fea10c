"""The same bits on any number of threads, under any caller, and on any executor."""

import multiprocessing
import os
import pickle
import shutil
import signal
import subprocess
import sys
import textwrap
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
import threadpoolctl

import fastdiag as fd
import fastdiag_kernels
from fastdiag.runtime import threads
from oracles.matrices import banded, grid, random_graph

A = grid(150, 150, disorder=1)
ROWS = np.arange(0, 22000, 37)
CALLS = {
    "sweep trace": lambda **o: fd.trace(A, ["exp", "cos"], method="sweep", **o),
    "sweep diagonal": lambda **o: fd.diagonal(A, lambda x: np.exp(1j * x), method="sweep", **o),
    "sweep entries": lambda **o: fd.entries(A, "exp", ROWS, ROWS + 1, method="sweep", **o),
    "sweep funm": lambda **o: fd.funm(A, "exp", method="sweep", degree=4, **o),
    "ball trace": lambda **o: fd.trace(A, "exp", method="ball", **o),
    "ball funm": lambda **o: fd.funm(random_graph(3000, 2), "exp", method="ball", degree=4, **o),
    "submatrix": lambda **o: fd.entries(A, "exp", ROWS[:9], ROWS[:9], method="submatrix", **o),
    "krylov": lambda **o: fd.apply(A, "exp", np.ones((22500, 9)), method="krylov", **o),
    "split": lambda **o: fd.trace(A, "exp", method="split", degree=4, **o),
    "recovery": lambda **o: fd.diagonal(A, "exp", method="full", degree=3, **o),
    "stochastic": lambda **o: fd.trace(
        A, lambda x: np.exp(x), method="stochastic-full", rtol=1e-3, rng=0, **o
    ),
    "unsymmetric": lambda **o: fd.trace(
        banded(900, [-1, 0, 30]), "exp", method="stochastic-split", degree=4, rng=0, **o
    ),
    "deflated": lambda **o: fd.trace(A, "exp", method="deflated", rtol=0.05, rng=0, **o),
}
calls = pytest.mark.parametrize("name", CALLS)


def bits(result):
    value = result.value
    arrays = (value.data, value.indices, value.indptr) if sp.issparse(value) else (value,)
    return [np.asarray(array).tobytes() for array in (*arrays, result.error)]


@pytest.fixture(scope="module")
def expected():
    with threads.limit(1):
        return {name: bits(call()) for name, call in CALLS.items()}


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        cluster.get_client() as client,
    ):
        yield client


@calls
def test_threads_give_the_same_bits(name, expected):
    assert bits(CALLS[name]()) == expected[name]
    with ThreadPoolExecutor(3) as pool:
        assert bits(CALLS[name](executor=pool)) == expected[name]


@calls
def test_processes_give_the_same_bits(name, expected, processes):
    assert bits(CALLS[name](executor=processes)) == expected[name]


@calls
def test_dask_gives_the_same_bits(name, expected, client):
    assert bits(CALLS[name](executor=client)) == expected[name]


@pytest.mark.parametrize("name", ["sweep diagonal", "stochastic"])
def test_a_worker_that_dies_mid_run_changes_nothing(name, expected, client, monkeypatch):
    client.wait_for_workers(2, timeout=60)
    pids, submit, submitted = list(client.run(os.getpid).values()), client.submit, []

    def submit_then_kill(*args, **options):
        submitted.append(submit(*args, **options))
        if len(submitted) == 4:
            os.kill(pids[0], signal.SIGKILL)
        return submitted[-1]

    monkeypatch.setattr(client, "submit", submit_then_kill)
    assert bits(CALLS[name](executor=client)) == expected[name]
    assert len(submitted) > 4


def test_a_chunk_of_the_sweep_carries_only_its_rows_and_their_halo():
    class Weighing(ThreadPoolExecutor):
        def submit(self, *task):
            sizes.append(len(pickle.dumps(task)))
            return super().submit(*task)

    sizes, chain = [], grid(400_000, disorder=1)
    with Weighing(1) as pool:
        fd.diagonal(chain, "exp", method="sweep", executor=pool)
    assert len(sizes) > 8 and sum(sizes) < 1.1 * chain.data.nbytes


def test_calls_from_several_threads_at_once(expected):
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda name: bits(CALLS[name]()), CALLS))
    assert results == list(expected.values())


def test_blas_has_one_thread_during_a_call_and_its_own_afterwards():
    def blas_threads():
        return [
            one["num_threads"]
            for one in threadpoolctl.threadpool_info()
            if one["user_api"] == "blas"
        ]

    before, seen = blas_threads(), set()
    fd.trace(A, lambda x: seen.update(blas_threads()) or np.exp(x))
    with ThreadPoolExecutor(3) as pool:
        list(
            pool.map(lambda _: fd.trace(A, lambda x: seen.update(blas_threads()) or x**2), range(6))
        )
    assert seen <= {1} and blas_threads() == before


def test_a_bar_appears_on_standard_error_only_when_asked_for(capsys):
    CALLS["sweep trace"]()
    assert capsys.readouterr().err == ""
    CALLS["sweep trace"](progress=True)
    captured = capsys.readouterr()
    assert "sweep" in captured.err and captured.out == ""


@pytest.mark.parametrize("method", ["sweep", "ball", "full"])
def test_ctrl_c_ends_a_job_of_many_minutes(method):
    cube = grid(50, 50, 50, disorder=1)
    fd.trace(grid(5, 5, 5, disorder=1), "exp", method=method)  # compiles
    threading.Timer(0.7, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        fd.trace(cube, fd.functions.exp(8j), method=method, degree=90, max_work=1e15)
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("fastdiag")]


def run(script, tmp_path, **variables):
    path = tmp_path / "script.py"
    path.write_text(textwrap.dedent(script))
    environment = {k: v for k, v in (os.environ | variables).items() if v is not None}
    done = subprocess.run(
        [sys.executable, path], env=environment, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


EVERY_CALLER = """
    import multiprocessing, sys
    from concurrent.futures import ThreadPoolExecutor
    import numba, numpy as np, fastdiag as fd

    def work(_):
        offsets = np.random.default_rng(0).integers(-10**5, 10**5, 60)
        size = len(fd.DiagonalPattern(offsets, 10**6).power(20))
        A = fd.gallery.lattice((150, 150), disorder=1.0, rng=0)
        return size, float(fd.trace(A, "exp", method="sweep"))

    if __name__ == "__main__":
        try:
            numba.get_num_threads()
        except ValueError:
            sys.exit(print("missing"))
        results = [work(0), *ThreadPoolExecutor(4).map(work, range(8))]
        for start in {"fork", "spawn"} & set(multiprocessing.get_all_start_methods()):
            with multiprocessing.get_context(start).Pool(1) as pool:
                results += pool.map_async(work, range(2)).get(120)
        print(numba.threading_layer(), len(set(results)))
"""


@pytest.mark.parametrize("layer", ["workqueue", "omp", "tbb"])
def test_each_threading_layer_survives_threads_and_child_processes(layer, tmp_path):
    # The tbb wheel puts its library where the loader does not look.
    libraries = os.pathsep.join(
        [str(Path(sys.prefix, "lib")), os.environ.get("LD_LIBRARY_PATH", "")]
    )
    variables = {"NUMBA_THREADING_LAYER": layer, "NUMBA_NUM_THREADS": "2"}
    printed = run(EVERY_CALLER, tmp_path, LD_LIBRARY_PATH=libraries, **variables)
    if printed == ["missing"]:
        pytest.skip(f"numba's {layer} layer is not installed")
    assert printed == [layer, "1"]


def test_a_thread_may_go_on_after_the_main_one(tmp_path):
    script = """
        import threading, fastdiag as fd

        def late():
            threading.main_thread().join()
            print(fd.trace(fd.gallery.lattice((200, 200), disorder=1.0), "exp").converged)

        threading.Thread(target=late).start()
    """
    assert run(script, tmp_path) == ["True"]


def test_no_cache_folder_need_be_writable(tmp_path):
    """A file stands where each folder would be made, which stops root too."""
    copy = tmp_path / "fastdiag_kernels"
    shutil.copytree(Path(fastdiag_kernels.__file__).parent, copy, ignore=lambda *_: ["__pycache__"])
    (blocked := copy / "__pycache__").touch()
    script = """
        import fastdiag as fd, fastdiag_kernels.survey as kernel
        print(kernel.survey.stats.cache_path, round(float(fd.trace([[0, 1], [1, 0]], "exp")), 4))
    """
    folders = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked / "x"))
    assert run(script, tmp_path, **folders) == ["None", "3.0862"]
