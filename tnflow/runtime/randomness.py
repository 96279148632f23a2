"""Fresh random numbers, which a run can notice and repeat while it calls an observer."""

import contextlib
import contextvars
from collections.abc import Iterator, Sequence

import numpy as np

_source: contextvars.ContextVar[np.random.SeedSequence] = contextvars.ContextVar("source")


def generator(seed: int | None) -> np.random.Generator:
    """Return the generator of a user's `seed`. Without one, its numbers are new in each call."""
    if seed is None and (source := _source.get(None)):
        return np.random.default_rng(source.spawn(1)[0])
    return np.random.default_rng(seed)


@contextlib.contextmanager
def drawn_from(entropy: Sequence[int]) -> Iterator[np.random.SeedSequence]:
    """Let the generators without a seed be the children of one sequence, which counts them."""
    token = _source.set(source := np.random.SeedSequence(entropy))
    try:
        yield source
    finally:
        _source.reset(token)
