"""What the user's functions have given a run, by which a checkpoint knows them again.

They are compared by their values, since their code neither shows a changed parameter nor stays the
same when a print is added. Only times that the run has passed count, since the stored state depends
on no others.
"""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numpy as np

from tnflow.accuracy.values import disturbed, tentatively
from tnflow.arrays.cores import has_charges, values
from tnflow.equations.flows import FIELD
from tnflow.runs.run import Work
from tnflow.runtime import threads
from tnflow.storage.contents import Calls, Snapshot, Witness, numbers_in
from tnflow.storage.migration import FIELD_AT_START
from tnflow.sweep.probe import Probe
from tnflow.tensors.base import TreeTensor

# Values of a function may differ by this fraction, as they do between machines.
_TOLERANCE = 1e-9
# A value that should be zero is rounding error, up to this part of the function's size elsewhere.
_NOISE = 1e-12
# A function that gives another value is called so many times more, to see if it is random.
_REPETITIONS = 30
# The bytes that the witnesses before the newest may take, and what a core costs beside its entries.
_WITNESS_BYTES, _CORE_BYTES = 2**24, 2**11


class Evidence:
    """All calls of the functions of t in traced `work`, and witnesses for those of the state."""

    def __init__(self, work: Work) -> None:
        request = work.request
        self._request, self._work, self._reached = request, work, request.origin
        self._seen = {name: f.seen for name, f in request.signals.items() if f.seen is not None}
        self._of_state: dict[Hashable, Callable[[float, Any], Any]] = {
            ("observe", name): functools.partial(request.observables.value, name)
            for name, item in request.observables.items.items()
            if callable(item)
        }
        if field := request.problem.parts.get(FIELD):
            probe = Probe(request.problem.like.dense)
            self._of_state[FIELD] = lambda t, y: probe(field(t, y), "f")
        self._witnesses: dict[float, tuple[Witness, int]] = {}

    @property
    def witnesses(self) -> list[Witness]:
        """The newest observed state, and as many of the smallest others as there is room for."""
        is_charged = self._work.current.like.charges is not None  # a series may have found charges
        kept = (witness for witness, _ in self._witnesses.values())
        return [witness for witness in kept if has_charges(witness.state.cores[0]) == is_charged]

    @property
    def calls(self) -> dict[str, Calls]:
        """Those at the times that this run, or one before it in a series, has passed."""
        low, high = sorted((self._request.origin, self._furthest()))
        calls = {}
        for name, seen in self._seen.items():
            times, numbers = np.array([*seen], float), np.array([*seen.values()], complex)
            is_passed = (low <= times) & (times <= high) & (low < high)
            calls[name] = times[is_passed], numbers[is_passed]
        return calls

    def after_step(self) -> None:
        """Note how far the run has got."""
        self._reached = self._furthest()

    def after_output(self) -> None:
        """Keep the state that has just been observed."""
        run = self._work.current
        seen: dict[Hashable, Any] = {
            ("observe", name): value
            for name, value in zip(self._request.observables.items, run.rows[-1])
        }
        if FIELD in self._of_state:
            with contextlib.suppress(Exception):  # the run does not need this value
                seen[FIELD] = self._of_state[FIELD](run.position.t, run.state())
        if numbers := {name: numbers_in(seen[name]) for name in seen if name in self._of_state}:
            self._keep(Witness(run.position.t, run.position.state, numbers))

    def adopt(self, stored: Snapshot) -> None:
        """Go on from the evidence in a checkpoint."""
        for name, (times, numbers) in stored.calls.items():
            self._seen.get(name, {}).update(zip(times.tolist(), numbers.tolist()))
            self._reached = self._furthest(*times.tolist())
        for witness in stored.witnesses:
            self._keep(witness)

    def differences(self, stored: Snapshot, note: str) -> list[str]:
        """Call the functions as they were called before, and name those that now differ."""
        changed: dict[str, float] = {}
        for name, t, compute, before, noise in self._replays(stored):
            try:
                if name not in changed and _has_changed(compute, before, noise):
                    changed[name] = t
            except Exception as error:
                error.add_note(f"This call at t = {t:g} was {note}")
                raise
        return [f"{name} (its value at t = {t:g})" for name, t in changed.items()]

    def _replays(self, stored: Snapshot) -> Iterator[tuple[str, float, Callable, Any, Callable]]:
        """Yield the name, the time, the call, its old value, and a call for its rounding errors."""
        like = self._request.problem.like
        functions = {name: signal.function for name, signal in self._request.signals.items()}
        if field := self._of_state.get(FIELD):
            functions[FIELD_AT_START] = lambda t: field(t, like.tensor().copy())
        for name in (name for name in stored.calls if name in functions):
            function, (times, numbers) = threads.managed()(functions[name]), stored.calls[name]
            noise = functools.cache(functools.partial(_share_of_largest, numbers, _TOLERANCE))
            for t, number in zip(times.tolist(), numbers.tolist()):
                yield name, t, functools.partial(function, t), number, noise
        for t, state, seen in stored.witnesses:
            y = (stored.like if stored.like.charges else like).from_canonical(state)
            for key in (key for key in self._of_state if key in seen):
                name = f"observe[{key[1]!r}]" if isinstance(key, tuple) else FIELD
                at = functools.partial(self._of_state[key], t)
                compute = functools.partial(at, y.copy())
                yield name, t, compute, seen[key], functools.partial(_noise_of, at, y)

    def _furthest(self, *times: float) -> float:
        known = self._reached, self._work.current.position.t, *times
        return max(known, key=lambda t: abs(t - self._request.origin))

    def _keep(self, witness: Witness) -> None:
        older = {}
        for t, (earlier, size) in self._witnesses.items():
            # A function without numbers, such as one that writes a log, need not be repeated.
            numbers = {name: x for name, x in earlier.values.items() if x.size}
            if numbers and t != witness.t:
                older[t] = earlier._replace(values=numbers), size
        while sum(size for _, size in older.values()) > _WITNESS_BYTES:
            del older[max(reversed(older), key=lambda t: older[t][1])]
        size = sum(values(core).nbytes + _CORE_BYTES for core in witness.state.cores)
        self._witnesses = older | {witness.t: (witness, size)}


def _has_changed(compute: Callable[[], Any], before: Any, noise: Callable[[], float]) -> bool:
    """Tell whether `compute` no longer gives `before`, even within the absolute error `noise`.

    A function that does not repeat its own value, such as a clock, cannot be judged and passes.
    """
    value = compute()
    if isinstance(before, complex) and value == before:  # as thousands of calls do
        return False
    old, new = numbers_in(before), numbers_in(value)
    if old.shape == new.shape:
        is_within = functools.partial(np.allclose, new, old, rtol=0, equal_nan=True)
        with np.errstate(all="ignore"):
            if is_within(atol=_share_of_largest(old, _TOLERANCE)) or is_within(atol=noise()):
                return False
    again = (numbers_in(compute()) for _ in range(_REPETITIONS))
    return all(np.array_equal(new, other, equal_nan=True) for other in again)


def _noise_of(function: Callable[[Any], Any], y: TreeTensor) -> float:
    """Return the rounding error of a function of the state, from its size on an unrelated one."""
    with tentatively():
        return min(
            _NOISE, _share_of_largest(numbers_in(function(disturbed(y.round(1), 1))), _NOISE)
        )
    return _NOISE


def _share_of_largest(numbers: np.ndarray, share: float) -> float:
    return share * float(np.abs(numbers[np.isfinite(numbers)]).max(initial=0.0))
