"""Run independent calls on the cores of the process, or on a user's executor."""

import heapq
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future
from typing import Any, NamedTuple

from tnflow.runtime import threads

# From this work on, a call spends most of its time without the interpreter lock.
_THREAD_WORK = 5e4
# A piece of this work takes some ten milliseconds, several times what an executor spends on a task.
_PIECE_WORK = 1e7


class Call(NamedTuple):
    """A function that can be pickled, its arguments, and about its multiply-adds."""

    function: Callable[..., Any]
    arguments: tuple
    work: float

    def __call__(self) -> Any:
        """Return the result."""
        return self.function(*self.arguments)


def as_executor(executor: Any) -> Executor | None:
    """Return the argument `executor`."""
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}; "
            "for a Dask client, pass client.get_executor()"
        )
    return executor


def results_of(calls: Sequence[Call], executor: Executor | None) -> list[Any]:
    """Return the result of each call. Its bits are the same anywhere."""
    works = [call.work for call in calls]
    if executor is not None and calls:
        return _in_pieces(calls, even_pieces(works, _PIECE_WORK), executor)
    with threads.managed():
        if sum(work >= _THREAD_WORK for work in works) < 2:
            return [call() for call in calls]
        order = _heaviest_first(works)
        results = dict(
            zip(order, threads.share(Call.__call__, [(calls[place],) for place in order]))
        )
    return [results[place] for place in range(len(calls))]


def even_pieces(works: Sequence[float], least: float) -> list[list[int]]:
    """Group the places in `works` evenly, the heaviest group first.

    No group need be lighter than the heaviest item, for which all wait, or than `least`.
    """
    count = max(1, round(sum(works) / max(least, *works)))
    pieces: list[tuple[float, list[int]]] = [(0.0, []) for _ in range(count)]
    for place in _heaviest_first(works):
        load, places = pieces[0]
        heapq.heapreplace(pieces, (load + works[place], [*places, place]))
    return [places for _, places in sorted(pieces, reverse=True) if places]


def _heaviest_first(works: Sequence[float]) -> list[int]:
    return sorted(range(len(works)), key=lambda place: -works[place])


def _in_pieces(calls: Sequence[Call], pieces: list[list[int]], executor: Executor) -> list[Any]:
    results: dict[int, Any] = {}
    futures: list[Future[list[Any]]] = []
    try:
        for piece in pieces:
            futures.append(executor.submit(_run, [calls[place] for place in piece]))
        for piece, future in zip(pieces, futures):
            results.update(zip(piece, future.result()))
    finally:
        for future in futures:
            future.cancel()
    return [results[place] for place in range(len(calls))]


def _run(calls: Sequence[Call]) -> list[Any]:
    with threads.managed():
        return [call() for call in calls]
