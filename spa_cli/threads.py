"""Threads for kernels that release the GIL."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from typing import Self, TypeVar

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


class Workers:
    """An ordered, lazy `map` over `count` threads. One worker is the calling thread itself."""

    def __init__(self, count: int = 1) -> None:
        self.count = count
        self._pool = ThreadPoolExecutor(count, "spa-test") if count > 1 else None

    def map(self, task: Callable[[Item], Outcome], items: Iterable[Item]) -> Iterator[Outcome]:
        """Only a few outcomes are ever waiting, however many the items."""
        if self._pool is None:
            yield from map(task, items)
            return
        pending: deque[Future[Outcome]] = deque()
        for item in items:
            # In the caller's context, so that a warning is recorded for the run that it is about.
            pending.append(self._pool.submit(copy_context().run, task, item))
            if len(pending) > 2 * self.count:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool is not None:
            self._pool.shutdown(wait=False, cancel_futures=True)
