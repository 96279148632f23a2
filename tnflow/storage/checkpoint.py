"""Keep a run in a file, and take it up from there."""

import time
from pathlib import Path
from typing import Any, NoReturn

from tnflow.errors import warn
from tnflow.runs.run import Work
from tnflow.runs.solution import Standing
from tnflow.storage import fingerprint
from tnflow.storage.archive import ArrayWriter
from tnflow.storage.atomic import Reservation, as_path
from tnflow.storage.contents import Snapshot
from tnflow.storage.encode import encode
from tnflow.storage.evidence import Evidence
from tnflow.storage.files import read_content, write_snapshot
from tnflow.tensors.data import TreeData

START_AFRESH = (
    "The file is left as it is; to start afresh, remove it or give another checkpoint path"
)
_DAMAGED = "is damaged: its state does not belong to its problem"
_IN_USE = "It is in use by another run, and is left as it is; give each run a path of its own"


class Checkpoint:
    """The file of a run or a series. Creating it resumes that `work` from it, or begins it.

    Until `close`, no other run can write to the file.
    """

    def __init__(self, path: Any, every: float, work: Work) -> None:
        # The user's functions may change the working directory.
        self._path: Path = as_path(path, "checkpoint").absolute()
        self._every, self._work, self._request = every, work, work.request
        self._problem, self._evidence = fingerprint.describe(work.request), Evidence(work)
        self._has_moved = self._is_failing = False
        self._reservation = Reservation(self._path)
        try:
            if self._path.exists():
                self._resume(self._read())
            elif work.current.rows:
                self.note(is_output=True)
            run = work.current
            self._stored_t, self._due = run.position.t, time.monotonic() + every
            if len(run.rows) < len(run.times) or not self._path.exists():
                # A path that is unwritable or in use should fail now.
                self._write(work.standing())
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        """Leave the file to other runs."""
        self._reservation.release()

    def note(self, is_output: bool) -> None:
        """Take in a piece of the work, and write the file if that is due."""
        self._has_moved = True
        if is_output:
            self._require_storable()
            self._evidence.after_output()
        else:
            self._evidence.after_step()
            if time.monotonic() >= self._due:
                self.update()

    def update(self) -> None:
        """Write the file. If that fails, warn and carry on: the run is worth more than its copy."""
        try:
            if self._has_moved:
                self._write(self._work.standing())
        except OSError as error:
            self._due = time.monotonic() + self._every
            if not self._is_failing:
                self._is_failing = True
                warn(
                    f"the checkpoint could not be updated, and stays at t = {self._stored_t:g} "
                    f"until a later write succeeds: {error}"
                )

    def rescue(self) -> str:
        """Write the file after an exception has ended the work; return a note on how it went."""
        try:
            self._write(first := self._work.standing(at_once=True))  # there may be no time left
            second = self._work.standing()
            if len({it.solution().stats["time_reached"] for it in (first, second)}) > 1:
                self._write(second)
        except BaseException as failure:  # even a second Ctrl-C must not hide the first exception
            return (
                f"The checkpoint {self._path} could not be updated, and stays at "
                f"t = {self._stored_t:g}: {failure!r}"
            )
        return f"It is also in the checkpoint {self._path}, from which the same call resumes"

    def _require_storable(self) -> None:
        """Refuse the newest observations if they cannot be stored, and take them back."""
        rows, names = self._work.current.rows, self._request.observables.items
        try:
            encode(dict(zip(names, rows[-1])), ArrayWriter(), "observe", 1)
        except (TypeError, ValueError) as error:
            rows.pop()
            error.add_note("With a checkpoint, all that is observed has to be stored in it.")
            raise

    def _write(self, standing: Standing) -> None:
        self._reservation.require()
        snapshot = Snapshot(
            **vars(standing),
            problem=self._problem,
            calls=self._evidence.calls,
            witnesses=self._evidence.witnesses,
            seed=self._request.observables.seed,
        )
        write_snapshot(self._path, snapshot)
        self._stored_t, self._due = standing.position.t, time.monotonic() + self._every
        self._has_moved = self._is_failing = False

    def _read(self) -> Snapshot:
        try:
            content = read_content(self._path)
        except ValueError as error:
            raise ValueError(f"{error}. {START_AFRESH}") from error
        if not isinstance(content, Snapshot):
            self._refuse(f"holds a saved {type(content).__name__}, not a checkpoint")
        return content

    def _resume(self, stored: Snapshot) -> None:
        request = self._request
        present = fingerprint.comparable(request, self._problem, stored)
        different = fingerprint.differences(stored.problem, present)
        if not different:
            if not _has_sites(stored.like, request.problem.like):
                self._refuse(_DAMAGED)
            request.observables.seed = stored.seed
            different = self._evidence.differences(stored, f"to check the checkpoint {self._path}")
        if different:
            shown = ", ".join(different[:6]) + ", ..." * (len(different) > 6)
            fault = f"is the checkpoint of a different problem: it differs in {shown}"
            self._refuse(fault + fingerprint.remedy(stored.problem, present, request))
        if request.signals and not stored.calls:
            return  # an earlier release broke off before it had anything that vouches for its step
        try:
            self._work.resume(stored)
        except (LookupError, TypeError):
            self._refuse(_DAMAGED)
        self._evidence.adopt(stored)

    def _refuse(self, fault: str) -> NoReturn:
        remedy = START_AFRESH if self._reservation.is_ours else _IN_USE
        raise ValueError(f"{self._path} {fault}. {remedy}")


def _has_sites(stored: TreeData, like: TreeData) -> bool:
    is_alike = stored.legs == like.legs and stored.tree.dims == like.tree.dims
    return is_alike and stored.tree.same_graph(like.tree)
