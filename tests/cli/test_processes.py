"""Batches in worker processes and on a cluster, and the signals that end them."""

import contextlib
import json
import multiprocessing
import os
import signal
import socket
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp

import fastdiag as fd
from fastdiag.cli import arguments, jobs
from fastdiag.runtime import threads

posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and named pipes")


@contextlib.contextmanager
def started(line, *python_flags):
    command = [sys.executable, *python_flags, "-m", "fastdiag", *line.split()]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, start_new_session=True, **pipes) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)


@pytest.mark.slow
def test_jobs_change_no_result(run):
    line = "funm a.mtx absent.mtx b.npz -f exp -f cos --method dense --json"
    serial, parallel = run(line), run(line + " --jobs 2")
    assert len(serial.records) == 4
    assert sorted(parallel.out.splitlines()) == sorted(serial.out.splitlines())
    assert (parallel.status, parallel.err) == (2, serial.err)


def test_threads_limits_the_computation(run, monkeypatch):
    trace, seen = fd.trace, []
    monkeypatch.setattr(fd, "trace", lambda *a, **k: seen.append(threads.count()) or trace(*a, **k))
    assert run("trace a.mtx -f exp --threads 1").status == run("trace a.mtx -f exp").status == 0
    assert seen == [1, threads.count()]


@pytest.mark.slow
@posix
def test_a_killed_worker_costs_only_its_own_file(matrices):
    os.mkfifo("stuck.mtx")  # nobody writes to it, so its worker waits
    given = arguments.parse(["trace", "stuck.mtx", "-f", "exp"])
    others = set(multiprocessing.active_children())
    batch = jobs.run(arguments.as_request(given), ["stuck.mtx", "a.mtx", "b.npz"], 2)
    with contextlib.closing(batch):
        reports = [next(batch)]
        workers = set(multiprocessing.active_children()) - others
        min(workers, key=lambda worker: int(worker.name.rpartition("-")[2])).kill()
        reports += batch
    answered = {report.file: report.answer is not None for report in reports}
    assert answered == {"stuck.mtx": False, "a.mtx": True, "b.npz": True}
    assert not any(worker.is_alive() for worker in workers)


@pytest.mark.slow
@posix
@pytest.mark.parametrize(
    ("count", "name", "words", "status"),
    [
        (1, "SIGINT", "fastdiag: interrupted\n", 130),
        (2, "SIGINT", "fastdiag: interrupted\n", 130),
        (2, "SIGTERM", "fastdiag: terminated\n", 143),
        (2, "SIGKILL", "", -9),
    ],
)
def test_a_signal_ends_the_workers_and_keeps_what_was_finished(
    matrices, count, name, words, status
):
    os.mkfifo("stuck.mtx")
    line = f"diagonal a.mtx stuck.mtx -f exp -o {{name}}.npy --json --jobs {count}"
    with started(line) as process:
        assert json.loads(process.stdout.readline())["file"] == "a.mtx"
        send = os.killpg if name == "SIGINT" else os.kill  # as a terminal does, and as kill
        send(process.pid, getattr(signal, name))
        # Workers inherit these pipes, so their end shows that none is left.
        assert process.communicate(timeout=60) == ("", words)
    assert process.returncode == status
    assert sorted(os.listdir()) == ["a.mtx", "a.npy", "b.npz", "stuck.mtx"]
    assert np.load("a.npy").shape == (6,)


@pytest.mark.slow
@posix
def test_a_closed_pipe_is_quiet_and_no_extra_is_imported(matrices):
    with started("diagonal a.mtx -f exp", "-X", "importtime") as process:
        process.stdout.close()
        lines = process.stderr.read().splitlines()
        assert process.wait(60) == 141
    assert all(line.startswith("import time:") for line in lines)
    imported = {line.split()[-1] for line in lines}
    assert "numba" in imported
    assert not imported & {"distributed", "dask", "matplotlib", "networkx", "pyfftw"}


def test_a_cluster_runs_the_chunks_and_gives_the_same_bits(run):
    distributed = pytest.importorskip("distributed")
    sp.save_npz("lattice.npz", fd.gallery.lattice((40, 40), disorder=1.0, rng=0))
    line = "diagonal lattice.npz -f exp --method sweep --json"
    with distributed.LocalCluster(
        n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ) as cluster:
        remote = run(f"{line} --scheduler {cluster.scheduler_address}")
        assert cluster.scheduler.n_tasks > 0
    assert (remote.status, remote.records) == (0, run(line).records)


def test_a_scheduler_that_does_not_answer_is_reported_once(run):
    dask = pytest.importorskip("dask")
    with socket.socket() as silent, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        silent.bind(("127.0.0.1", 0))  # holds the port, and refuses every connection
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        outcome = run(f"trace a.mtx b.npz -f exp --jobs 2 --scheduler {address}")
    assert (outcome.status, outcome.out) == (2, "")
    assert outcome.err.count(f"no Dask scheduler answers at {address}") == 1


def test_a_missing_extra_gets_the_command_that_installs_it(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    outcome = run("trace a.mtx -f exp --scheduler unused")
    assert outcome.status == 2 and 'pip install ".[dask]"' in outcome.err


@pytest.mark.slow
@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_full_standard_output_gives_one_line(matrices):
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONUNBUFFERED"}
    command = [sys.executable, "-m", "fastdiag", "diagonal", "a.mtx", "b.npz", "-f", "exp"]
    with open("/dev/full", "w") as full:
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, env=environment)
    assert done.returncode == 2 and done.stderr.count(b"\n") == 1 and b"No space" in done.stderr
