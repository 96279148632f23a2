"""Keep a run in a file, and take it up from there."""

import dataclasses
import time
from pathlib import Path
from typing import Any, NoReturn

from tnflow.accuracy.series import Series
from tnflow.errors import warn
from tnflow.runs.run import Run
from tnflow.storage import fingerprint
from tnflow.storage.archive import ArrayWriter
from tnflow.storage.atomic import Reservation, as_path
from tnflow.storage.contents import Snapshot
from tnflow.storage.encode import encode
from tnflow.storage.evidence import Evidence
from tnflow.storage.files import read_content, write_snapshot
from tnflow.tensors.data import TreeData

_REMEDY = "The file is left as it is; to start afresh, remove it or give another checkpoint path"
_IN_USE = "It is in use by another run, and is left as it is; give each run a path of its own"


class Checkpoint:
    """The file of a run or a series. Creating it resumes that `work` from it, or begins it.

    Until `close`, no other run can write to the file.
    """

    def __init__(self, path: Any, every: float, work: Run | Series) -> None:
        # The user's functions may change the working directory.
        self._path: Path = as_path(path, "checkpoint").absolute()
        self._every, self._work, self._request = every, work, work.request
        self._problem = fingerprint.describe(work.request)
        self._evidence = Evidence(work.request, lambda: self._run)
        self._is_failing = False
        self._reservation = Reservation(self._path)
        try:
            if self._path.exists():
                self._resume(self._read())
            elif self._run.rows:
                self.after_output()
            self._mark_written()
            if len(self._run.rows) < len(self._run.times) or not self._path.exists():
                self._write()  # so that a path that is unwritable or in use fails now
        except BaseException:
            self.close()
            raise

    @property
    def _run(self) -> Run:
        return self._work.run if isinstance(self._work, Series) else self._work

    @property
    def _result(self) -> object:
        return self._work.record.result if isinstance(self._work, Series) else None

    def close(self) -> None:
        """Leave the file to other runs."""
        self._reservation.release()

    def after_step(self) -> None:
        """Write the file if that is due."""
        self._evidence.after_step()
        if time.monotonic() >= self._due:
            self.update()

    def after_output(self) -> None:
        """Refuse the newest observations if they cannot be stored, and take them back."""
        run = self._run
        try:
            encode(
                dict(zip(self._request.observables.items, run.rows[-1])),
                ArrayWriter(),
                "observe",
                1,
            )
        except (TypeError, ValueError) as error:
            run.rows.pop()
            error.add_note("With a checkpoint, all that is observed has to be stored in it.")
            raise
        self._evidence.after_output()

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
            if not self._run.is_whole:  # there may be no time left to finish the step
                self._write(at_once=True)
                self._write()
            self._write_if_behind()
        except BaseException as failure:  # even a second Ctrl-C must not hide the first exception
            return (
                f"The checkpoint {self._path} could not be updated, and stays at "
                f"t = {self._written[0].t:g}: {failure!r}"
            )
        return f"It is also in the checkpoint {self._path}, from which the same call resumes"

    def _write_if_behind(self) -> None:
        position, count, result = self._written
        run, is_new = self._run, result is not self._result
        if is_new or position is not run.position or count != len(run.rows):
            self._write()

    def _write(self, at_once: bool = False) -> None:
        self._reservation.require()
        run = self._run
        series = self._work.memory() if isinstance(self._work, Series) else None
        snapshot = Snapshot(
            like=run.like,
            position=run.position,
            t=run.times[: len(run.rows)],
            observed=self._request.observables.by_name(run.rows),
            problem=self._problem,
            calls=self._evidence.calls,
            witnesses=self._evidence.witnesses,
            seed=self._request.observables.seed,
            series=series,
            result=self._work.solution(at_once) if series or not run.is_whole else None,
        )
        write_snapshot(self._path, snapshot)
        self._mark_written()

    def _mark_written(self) -> None:
        self._written = self._run.position, len(self._run.rows), self._result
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
        request = self._request
        present = fingerprint.comparable(request, self._problem, stored)
        different = fingerprint.differences(stored.problem, present)
        if not different:
            self._require(_has_sites(stored.like, request.problem.like))
            request.observables.seed = stored.seed
            different = self._evidence.differences(stored, f"to check the checkpoint {self._path}")
        if different:
            shown = ", ".join(different[:6]) + ", ..." * (len(different) > 6)
            fault = f"is the checkpoint of a different problem: it differs in {shown}"
            self._refuse(fault + fingerprint.remedy(stored.problem, present, request))
        if request.signals and not stored.calls:
            return  # an earlier release broke off before it had anything that vouches for its step
        if isinstance(self._work, Series):
            try:
                self._work.recall(stored.series or {}, stored.solution())
            except (LookupError, TypeError):
                self._refuse("is damaged: its series of runs is incomplete")
        run = self._run
        self._require(_is_within(stored, run))
        fresh, position = run.position, stored.position
        # Another release may keep other numbers; those that the file lacks start afresh.
        control = {name: position.control.get(name, value) for name, value in fresh.control.items()}
        position = dataclasses.replace(
            position, control=control, stats=fresh.stats | position.stats
        )
        columns = [stored.observed[name] for name in self._request.observables.items]
        run.restore(position, [[column[row] for column in columns] for row in range(len(stored.t))])
        self._evidence.adopt(stored)

    def _require(self, is_consistent: bool) -> None:
        if not is_consistent:
            self._refuse("is damaged: its state does not belong to its problem")

    def _refuse(self, fault: str) -> NoReturn:
        remedy = _REMEDY if self._reservation.is_ours else _IN_USE
        raise ValueError(f"{self._path} {fault}. {remedy}")


def _has_sites(stored: TreeData, like: TreeData) -> bool:
    is_alike = stored.legs == like.legs and stored.tree.dims == like.tree.dims
    return is_alike and stored.tree.same_graph(like.tree)


def _is_within(stored: Snapshot, run: Run) -> bool:
    count = len(stored.t)
    around = [run.request.origin, *run.times][count : count + 2]
    return (
        stored.t == run.times[:count]
        and min(around) <= stored.position.t <= max(around)
        and stored.observed.keys() == run.request.observables.items.keys()
        and stored.like.charges == run.like.charges
    )
