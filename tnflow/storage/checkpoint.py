"""Keep a run in a file, and take it up from there."""

import dataclasses
import functools
import math
import time
from pathlib import Path
from typing import Any, NoReturn

from tnflow.errors import warn
from tnflow.runs.run import Run
from tnflow.runs.series import Series
from tnflow.storage import fingerprint
from tnflow.storage.archive import ArrayWriter
from tnflow.storage.atomic import Reservation, as_path
from tnflow.storage.contents import ObservedState, Probe, Snapshot
from tnflow.storage.encode import encode
from tnflow.storage.files import read_content, write_snapshot

# The gap between probes doubles from the first step on, up to this fraction of the run.
_LONGEST_GAP = 1 / 16
# Where in a step to probe: away from round times, at which functions tend to vanish.
_WITHIN_STEP = (math.sqrt(5) - 1) / 2
# An observed value that should be zero is rounding error, which differs between machines.
_OBSERVED_NOISE = 1e-12
_REMEDY = "The file is left as it is; to start afresh, remove it or give another checkpoint path"
_IN_USE = "It is in use by another run, and is left as it is; give each run a path of its own"


class Checkpoint:
    """The file of a run. Creating it resumes the run from that file, or begins the file.

    Until `close`, no other run can write to the file.

    The functions of the equation are probed only at times that the run has passed. Their values
    there are all that the stored state depends on, and a fault at a later time is not met early.
    """

    def __init__(self, path: Any, every: float, run: Run) -> None:
        # The user's functions may change the working directory.
        self._path: Path = as_path(path, "checkpoint").absolute()
        self._every, self._run = every, run
        self._problem, self._samplers = fingerprint.describe(run), fingerprint.samplers(run)
        self._observers = {name: f for name, f in run.observables.items.items() if callable(f)}
        self._probes: list[Probe] = []
        self._last_observed: ObservedState | None = None
        self._is_failing = False
        self._reservation = Reservation(self._path)
        try:
            if self._path.exists():
                self._resume(self._read())
            self._last_time = run.position.t
            self._mark_written()
            if len(run.rows) < len(run.times):
                self._write()  # so that a path that is unwritable or in use fails now
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        """Leave the file to other runs."""
        self._reservation.release()

    def after_step(self) -> None:
        """Probe the functions and write the file, if either is due."""
        self._probe()
        if time.monotonic() >= self._due:
            self.update()

    def after_output(self) -> None:
        """Refuse the newest observations if they cannot be stored, and take them back."""
        run = self._run
        try:
            encode(dict(zip(run.observables.items, run.rows[-1])), ArrayWriter(), "observe", 1)
        except (TypeError, ValueError) as error:
            run.rows.pop()
            error.add_note("With a checkpoint, all that is observed has to be stored in it.")
            raise
        if self._observers:
            self._last_observed = ObservedState(len(run.rows) - 1, run.position.state)

    def update(self) -> None:
        """Write the file. If that fails, warn and carry on: the run is worth more than its copy."""
        try:
            self._write_if_behind()
        except OSError as error:
            self._due = time.monotonic() + self._every
            if not self._is_failing:
                self._is_failing = True
                warn(
                    f"the checkpoint could not be updated, and stays at t = {self._written[0].t:g} "
                    f"until a later write succeeds: {error}"
                )

    def rescue(self) -> str:
        """Write the file after an exception has ended the run; return a note on how it went."""
        try:
            self._write_if_behind()
        except BaseException as failure:  # even a second Ctrl-C must not hide the first exception
            return (
                f"The checkpoint {self._path} could not be updated, and stays at "
                f"t = {self._written[0].t:g}: {failure!r}"
            )
        return f"It is also in the checkpoint {self._path}, from which the same call resumes"

    def _probe(self) -> None:
        run = self._run
        begin, end = self._last_time, run.position.t
        self._last_time = end
        if not self._samplers:
            return
        start, stop = run.times[0], run.times[-1]
        probed = abs(self._probes[-1][0] - start) if self._probes else 0.0
        t = begin + _WITHIN_STEP * (end - begin)
        gap = abs(t - start) - probed
        is_due = gap >= min(probed, _LONGEST_GAP * abs(stop - start)) or (end == stop and gap > 0)
        if is_due and abs(end - start) > abs(begin - start):  # not just set back to the start
            values = fingerprint.sample_all(self._samplers, t)
            if not values:  # a table may have entries only at the ends of steps
                t, values = end, fingerprint.sample_all(self._samplers, end)
            self._probes.append((t, values))

    def _write_if_behind(self) -> None:
        position, count = self._written
        if position is not self._run.position or count != len(self._run.rows):
            self._write()

    def _write(self) -> None:
        self._reservation.require()
        run, last_observed = self._run, self._last_observed
        snapshot = Snapshot(
            like=run.like,
            position=run.whole_position(),
            t=run.times[: len(run.rows)],
            observed=run.observables.by_name(run.rows),
            problem=self._problem,
            probes=self._probes,
            last_observed=last_observed
            if last_observed and last_observed.row < len(run.rows)
            else None,
        )
        if isinstance(run, Series):
            snapshot = dataclasses.replace(snapshot, series=run.memory(), result=run.result)
        write_snapshot(self._path, snapshot)
        self._mark_written()

    def _mark_written(self) -> None:
        self._written = self._run.position, len(self._run.rows)
        self._due, self._is_failing = time.monotonic() + self._every, False

    def _read(self) -> Snapshot:
        try:
            content = read_content(self._path)
        except ValueError as error:
            raise ValueError(f"{error}. {_REMEDY}") from error
        if not isinstance(content, Snapshot):
            self._refuse(f"holds a saved {type(content).__name__}, not a checkpoint")
        return content

    def _resume(self, stored: Snapshot) -> None:
        run = self._run
        present = fingerprint.comparable(run, self._problem, stored)
        different = fingerprint.differences(stored.problem, present)
        if not different:
            self._require_consistent(stored)
            different = self._changed_functions(stored)
        if different:
            shown = ", ".join(different[:6]) + ", ..." * (len(different) > 6)
            self._refuse(f"is the checkpoint of a different problem: it differs in {shown}")
        if self._samplers and not stored.probes:
            return  # it broke off before the first step was probed, so nothing vouches for it
        if isinstance(run, Series):
            try:
                run.recall(stored.series or {}, stored.result)
            except (LookupError, TypeError):
                self._refuse("is damaged: its series of runs is incomplete")
        fresh, position = run.position, stored.position
        # Another release may keep other numbers; those that the file lacks start afresh.
        control = {name: position.control.get(name, value) for name, value in fresh.control.items()}
        position = dataclasses.replace(
            position, control=control, stats=fresh.stats | position.stats
        )
        columns = [stored.observed[name] for name in run.observables.items]
        run.restore(position, [[column[row] for column in columns] for row in range(len(stored.t))])
        self._probes, self._last_observed = stored.probes, stored.last_observed

    def _require_consistent(self, stored: Snapshot) -> None:
        run, count = self._run, len(stored.t)
        around = run.times[max(0, count - 1) : count + 1]
        if not (
            stored.t == run.times[:count]
            and min(around) <= stored.position.t <= max(around)
            and stored.observed.keys() == run.observables.items.keys()
            and stored.like.charges == run.like.charges
            and stored.like.legs == run.like.legs
            and stored.like.tree.dims == run.like.tree.dims
            and stored.like.tree.same_graph(run.like.tree)
        ):
            self._refuse("is damaged: its state does not belong to its problem")

    def _changed_functions(self, stored: Snapshot) -> list[str]:
        """Call the functions again as they were called before, and name those that differ."""
        run, changed = self._run, {}
        try:
            for name, sampler in self._samplers.items():
                for t, values in stored.probes:
                    compute = functools.partial(sampler, t)
                    if name in values and fingerprint.has_changed(compute, values[name]):
                        changed[name] = t
                        break
            if stored.last_observed:
                row, state = stored.last_observed
                t, y = stored.t[row], run.like.from_canonical(state)
                for key, observer in self._observers.items():
                    compute = functools.partial(observer, t, y.copy())
                    if fingerprint.has_changed(compute, stored.observed[key][row], _OBSERVED_NOISE):
                        changed[f"observe[{key!r}]"] = t
        except Exception as error:
            error.add_note(f"This call at t = {t:g} was to check the checkpoint {self._path}")
            raise
        return [f"{name} (its value at t = {t:g})" for name, t in changed.items()]

    def _refuse(self, fault: str) -> NoReturn:
        remedy = _REMEDY if self._reservation.is_ours else _IN_USE
        raise ValueError(f"{self._path} {fault}. {remedy}")
