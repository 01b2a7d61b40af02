"""Prepares the next cases in a thread, while PyTorch loads and the network works on this one."""

from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Generic, TypeVar

from nnunet_joint.intake.cases import Visit

# Each holds its scans in memory.
_MOST_WAITING = 2

Result = TypeVar("Result")


class Ahead(Generic[Result]):
    """Calling it with a case gives what `prepare` does. For the `expected` cases, in their order, that is under way."""

    def __init__(self, prepare: Callable[[Visit], Result], expected: Iterable[Visit]) -> None:
        self._prepare, self._expected = prepare, deque(expected)
        self._started: dict[str, Future[Result]] = {}
        self._thread = ThreadPoolExecutor(1)

    def __enter__(self) -> "Ahead[Result]":
        self._start_more()
        return self

    def __exit__(self, *_: object) -> None:
        self._thread.shutdown(cancel_futures=True)

    def __call__(self, case: Visit) -> Result:
        started = self._started.pop(case.name, None) or self._thread.submit(self._prepare, case)
        self._start_more()
        return started.result()

    def skip(self, case: Visit) -> None:
        """Another process has done it meanwhile."""
        if started := self._started.pop(case.name, None):
            started.cancel()
            self._start_more()

    def _start_more(self) -> None:
        while self._expected and len(self._started) < _MOST_WAITING:
            case = self._expected.popleft()
            self._started[case.name] = self._thread.submit(self._prepare, case)
