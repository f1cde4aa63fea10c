"""Run chunks of work on threads or on the caller's executor, and yield the results in order.

The chunks follow from the problem alone and are combined in order, so the bits of a result do
not depend on who ran them.
"""

import collections
import concurrent.futures
import contextlib
import functools
import itertools
import pickle
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from fastdiag.core.options import Options
from fastdiag.runtime import threads
from fastdiag.runtime.notice import is_watched

_WORTH_THREADS = 6e7  # operations that pay for starting threads
_LEAST_WORK = 4e6  # operations that pay for handing a chunk to a thread
_MOST_WORK = 2e9  # operations in about a quarter of a second, so that Ctrl-C is heard
_PARCEL = 2**23  # bytes
_T = TypeVar("_T")
_local = threading.local()


def ranges(size: int, count: int) -> list[tuple[int, int]]:
    """Split ``range(size)`` into about `count` pieces, none of them empty."""
    count = min(max(count, 1), size)
    return [(size * piece // count, size * (piece + 1) // count) for piece in range(count)]


def spread_out(size: int, count: int) -> np.ndarray:
    """About `count` sorted indices below `size`, in step with no lattice."""
    if size <= count:
        return np.arange(size)
    return np.unique((np.arange(1, count + 1) * 0.6180339887498949 % 1 * size).astype(np.int64))


def chunk_count(work: float) -> int:
    """How many chunks this many operations make."""
    return int(max(min(work / _LEAST_WORK, 16), work / _MOST_WORK)) if work > _WORTH_THREADS else 1


def checkpoint() -> None:
    """End a long chunk early if nobody waits for it any more."""
    abandoned = getattr(_local, "abandoned", None)
    if abandoned is not None and abandoned.is_set():
        raise concurrent.futures.CancelledError


def on_threads(
    function: Callable[..., _T], tasks: Sequence[tuple], most: int | None = None
) -> Iterator[_T]:
    """Yield ``function(*task)`` for each task, from at most `most` threads of this process."""
    count = len(tasks) > 1 and min(threads.count(), len(tasks), most or len(tasks))
    if count <= 1:
        yield from (function(*task) for task in tasks)
        return
    abandoned = threading.Event()
    pool = concurrent.futures.ThreadPoolExecutor(
        count, "fastdiag", lambda: setattr(_local, "abandoned", abandoned)
    )
    try:
        yield from _in_order(lambda task: pool.submit(function, *task), tasks, lambda: 4 * count)
    finally:
        abandoned.set()
        pool.shutdown(cancel_futures=True)


@contextlib.contextmanager
def crew() -> Iterator[Callable[[Callable[..., _T], Sequence[tuple]], list[_T]]]:
    """A map for many short rounds of tasks, whose threads stay for the block."""
    count = threads.count()
    pool = concurrent.futures.ThreadPoolExecutor(max(count - 1, 1), "fastdiag")

    def each(function: Callable[..., _T], tasks: Sequence[tuple]) -> list[_T]:
        waiting, results = collections.deque(enumerate(tasks)), {}

        def work() -> None:
            with contextlib.suppress(IndexError):
                while True:
                    number, task = waiting.popleft()
                    results[number] = function(*task)

        helpers = [pool.submit(work) for _ in range(min(count, len(tasks)) - 1)]
        try:
            work()
        finally:
            waiting.clear()
        for helper in helpers:
            helper.result()
        return [results[number] for number in range(len(tasks))]

    with pool:
        yield each


def abandonable(call: Callable[[], _T]) -> _T:
    """Ctrl-C ends the wait for a foreign call that would not look up. The call itself runs on."""
    future: concurrent.futures.Future[_T] = concurrent.futures.Future()

    def run() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name="fastdiag", daemon=True).start()
    return future.result()


class Runner:
    """Runs ``function(shared, *task)``. On a Dask cluster `shared` is sent once, to all workers."""

    def __init__(self, options: Options, label: str, shared: object) -> None:
        self._executor = options.executor
        self._progress = options.progress
        self._label = label
        self._shared = shared
        self._sent: Any = None

    @property
    def local(self) -> bool:
        """Whether chunks see this process's memory."""
        return self._executor is None

    def map(
        self,
        function: Callable[..., _T],
        tasks: Iterable[tuple],
        count: int,
        most_threads: int | None = None,
    ) -> Iterator[_T]:
        """Yield the results of the `count` tasks in order. An executor draws them lazily."""
        function = functools.partial(_quietly, function)
        if self.local:
            results = on_threads(function, [(self._shared, *task) for task in tasks], most_threads)
        elif hasattr(self._executor, "scatter"):
            results = self._on_cluster(function, tasks)
        else:
            results = self._on_pool(function, tasks, most_threads)
        return with_progress(results, count, self._label, self._progress)

    def _on_pool(
        self, function: Callable[..., _T], tasks: Iterable[tuple], most: int | None
    ) -> Iterator[_T]:
        """A pool that has lost a worker takes nothing more, so this process finishes the call."""
        pool, rest = self._executor, iter(tasks)
        unanswered: collections.deque[tuple] = collections.deque()

        def submit(task: tuple) -> Any:
            unanswered.append(task)
            return pool.submit(function, self._shared, *task)

        try:
            window = 2 * getattr(pool, "_max_workers", 64)
            for result in _in_order(submit, rest, lambda: window):
                unanswered.popleft()
                yield result
        except concurrent.futures.BrokenExecutor:
            left = itertools.chain(unanswered, rest)
            while some := [
                (self._shared, *one) for one in itertools.islice(left, 8 * threads.count())
            ]:
                yield from on_threads(function, some, most)

    def _on_cluster(self, function: Callable[..., _T], tasks: Iterable[tuple]) -> Iterator[_T]:
        """`shared` is a task's result. Unlike scattered data, that needs no living worker."""
        client, slots = self._executor, list[str]()
        if self._sent is None:
            self._sent = client.submit(_joined, *_parcels(client, self._shared), pure=False)

        def window() -> int:
            if not slots:  # workers come and go
                slots.extend(
                    name for name, count in client.nthreads().items() for _ in range(count)
                )
                sizes.append(len(slots))
            return 4 * max(sizes[-1], 4)

        def submit(task: tuple) -> Any:
            window()  # without a hint, all would queue where `shared` lies
            hint = {"workers": [slots.pop()], "allow_other_workers": True} if slots else {}
            return client.submit(
                _call_sealed, function, self._sent, _Sealed(task), pure=False, **hint
            )

        sizes = [0]
        return _in_order(submit, tasks, window)


def _parcels(client: Any, shared: object) -> Iterator[Any]:
    """Futures of pieces of the pickle, each too small for Dask to warn of its size."""
    import cloudpickle

    content = cloudpickle.dumps(shared)
    for start in range(0, len(content), _PARCEL):
        yield client.submit(_Sealed.opened, _Sealed(content[start : start + _PARCEL]), pure=False)


def _joined(*parcels: bytes) -> "_Sealed":
    return _Sealed(pickle.loads(b"".join(parcels)))


def _quietly(function: Callable[..., _T], *arguments: object) -> _T:
    """An overflow is judged from the outcome. Each thread and process has its own setting."""
    with np.errstate(all="ignore"):
        return function(*arguments)


class _Sealed:
    """Dask would look for futures inside a tuple, and rebuild it."""

    def __init__(self, content: Any) -> None:
        self.content = content

    def opened(self) -> Any:
        return self.content


def _call_sealed(function: Callable[..., _T], shared: _Sealed, task: _Sealed) -> _T:
    return function(shared.content, *task.content)


def _in_order(
    submit: Callable[[tuple], Any], tasks: Iterable[tuple], window: Callable[[], int]
) -> Iterator[Any]:
    """Keep ``window()`` tasks under way."""
    pending: collections.deque = collections.deque()
    try:
        for task in tasks:
            pending.append(submit(task))
            while len(pending) >= window():
                yield pending[0].result()
                pending.popleft()
        while pending:
            yield pending[0].result()
            pending.popleft()
    finally:
        for future in pending:
            future.cancel()


def with_progress(items: Iterable[_T], count: int, label: str, wanted: bool | None) -> Iterator[_T]:
    """Pass `items` on, with a bar on standard error if it is wanted or a person waits."""
    watched = is_watched()
    due = time.monotonic() + (0 if wanted else 1)
    bar = None
    try:
        for done, item in enumerate(items):
            if bar is None and (wanted or wanted is None and watched) and time.monotonic() >= due:
                from tqdm import tqdm

                bar = tqdm(desc=label, total=count, initial=done, unit="chunk", leave=False)
            if bar is not None:
                bar.update()
            yield item
    finally:
        if bar is not None:
            bar.close()
