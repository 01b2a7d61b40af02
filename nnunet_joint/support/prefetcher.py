"""Does the next items' work in a thread, while the caller is busy with this one."""

from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Generic, TypeVar

# Each may hold scans in memory.
_MOST_WAITING = 2

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


class Prefetcher(Generic[Item, Outcome]):
    """`get` gives what `work` does. For the `expected` items, in their order, that is under way."""

    def __init__(self, work: Callable[[Item], Outcome], expected: Iterable[Item]) -> None:
        self._work = work
        self._expected = deque(expected)
        self._started: dict[int, Future[Outcome]] = {}
        self._thread = ThreadPoolExecutor(1)

    def __enter__(self) -> "Prefetcher[Item, Outcome]":
        self._start_more()
        return self

    def __exit__(self, *_: object) -> None:
        self._thread.shutdown(cancel_futures=True)

    def get(self, item: Item) -> Outcome:
        started = self._started.pop(id(item), None) or self._thread.submit(self._work, item)
        self._start_more()
        return started.result()

    def skip(self, item: Item) -> None:
        """Make room for the next, if this one was started and is not needed after all."""
        if started := self._started.pop(id(item), None):
            started.cancel()
            self._start_more()

    def _start_more(self) -> None:
        while self._expected and len(self._started) < _MOST_WAITING:
            item = self._expected.popleft()
            self._started[id(item)] = self._thread.submit(self._work, item)
