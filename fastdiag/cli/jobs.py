"""Run a request on many files, here or in worker processes, and yield reports as they come.

The standard pools do not fit. `ProcessPoolExecutor` cannot stop running work at Ctrl-C, and loses
every task when the system kills a worker. `multiprocessing.Pool` then waits for ever.
"""

import collections
import contextlib
import dataclasses
import multiprocessing
import os
import signal
import threading
from collections.abc import Generator, Iterator, Sequence
from multiprocessing.connection import Connection, wait
from typing import Any

from fastdiag.cli.computing import connected, reports
from fastdiag.cli.request import Report, Request
from fastdiag.core.limits import default_memory
from fastdiag.runtime import threads


def run(request: Request, files: Sequence[str], jobs: int) -> Generator[Report, None, None]:
    """Yield the reports of all files, from `jobs` processes. Closing the generator stops them."""
    jobs = min(jobs, len(files))
    with connected(request.scheduler) as executor:  # a bad address fails once, not in every worker
        if jobs > 1:
            yield from _in_workers(_share(request, jobs), files, jobs)
        else:
            for file in files:
                yield from reports(request, file, executor)


def _share(request: Request, jobs: int) -> Request:
    """The request for one of several jobs, which share the cores, the memory and the terminal."""
    memory = request.options["max_memory"] or default_memory() / jobs
    return dataclasses.replace(
        request,
        options=request.options | {"max_memory": memory, "progress": False},
        threads=request.threads or max(threads.count() // jobs, 1),
    )


class _Worker:
    """A process that receives a file's name, and sends back its reports and then None.

    `file` is the file that it is working on, or None while it is idle.
    """

    def __init__(self, request: Request) -> None:
        context = multiprocessing.get_context("spawn")
        self.pipe, far_end = context.Pipe()
        self.process = context.Process(target=_serve, args=(far_end, request), daemon=True)
        self.file: str | None = None
        with _ignoring_sigint():
            self.process.start()
        far_end.close()

    def give(self, file: str) -> None:
        self.file = file
        with contextlib.suppress(OSError):  # if it has died, the next `receive` says so
            self.pipe.send(file)

    def receive(self) -> Report | None:
        """The next report, or None once the file is done. A dead process gives a report of that."""
        try:
            report = self.pipe.recv()
        except (EOFError, OSError):
            self.stop()
            why = f"its process ended with status {self.process.exitcode}; memory may have run out"
            report = Report(str(self.file), messages=(f"{self.file}: {why}",))
        if report is None or self.pipe.closed:
            self.file = None
        return report

    def stop(self) -> None:
        self.process.terminate()  # it writes no output file, so none can be left half done
        self.process.join()
        self.pipe.close()


def _in_workers(request: Request, files: Sequence[str], jobs: int) -> Iterator[Report]:
    """Hand the files to idle workers, replace dead ones, and yield reports as they arrive."""
    waiting = collections.deque(files)
    workers: list[_Worker] = []
    try:
        while True:
            workers = [worker for worker in workers if not worker.pipe.closed]
            while waiting and len(workers) < jobs:
                workers.append(_Worker(request))
            for worker in workers:
                if waiting and worker.file is None:
                    worker.give(waiting.popleft())
            busy: dict[Any, _Worker] = {w.pipe: w for w in workers if w.file is not None}
            if not busy:
                return
            yield from filter(None, (busy[pipe].receive() for pipe in wait(list(busy))))
    finally:
        for worker in workers:
            worker.stop()


def _exit_with_parent() -> None:
    """End this worker when its parent ends, since a parent that is killed cannot do so."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _serve(pipe: Connection, request: Request) -> None:
    """The main loop of a worker process."""
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    with contextlib.suppress(EOFError, ConnectionError), connected(request.scheduler) as executor:
        while True:
            for report in reports(request, pipe.recv(), executor):
                pipe.send(report)
            pipe.send(None)


@contextlib.contextmanager
def _ignoring_sigint() -> Iterator[None]:
    """Ignore Ctrl-C in the block. A child inherits this, so that only the parent answers it."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)
