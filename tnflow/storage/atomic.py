"""Replace a file in one piece: a reader finds the old content or the new, whatever happens."""

import contextlib
import errno
import itertools
import os
import shutil
import sys
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from tnflow.runtime import forks

if sys.platform != "win32":
    import fcntl

_reservations: dict[Path, "Reservation"] = {}


def as_path(value: Any, name: str) -> Path:
    """Return `value`, which must be the path of a file; ``~`` is the home folder."""
    if not isinstance(value, str | bytes | os.PathLike):
        raise TypeError(f"{name} must be a string or a pathlib.Path, not {type(value).__name__}")
    return Path(os.path.expanduser(os.fsdecode(value)))


class Reservation:
    """The sole right to replace a file, until `release` or the death of the process.

    It is a lock on the file itself, which `replacing` hands on from each version to the next. So
    there is no lock file that a killed process could leave behind.

    Attributes
    ----------
    is_ours : bool
        False if another run has come first.
    """

    def __init__(self, path: Path) -> None:
        self._path, self._target = path, Path(os.path.realpath(path))
        self._descriptor: int | None = None
        self.is_ours = _reservations.setdefault(self._target, self) is self
        self._is_new = not os.path.exists(self._target)
        if self.is_ours and os.path.isfile(self._target):
            # What cannot be opened cannot be written either, and fails then with a better message.
            with contextlib.suppress(OSError), open(self._target, "r+b") as file:
                self.is_ours = _claim(file, self._target) and self.hold(file)

    def require(self) -> None:
        """Refuse to go on if another has the right."""
        if not self.is_ours:
            raise ValueError(
                f"{self._path} is in use as the checkpoint of another run, which is still going. "
                "It is left as it is; give each run a path of its own, or stop the other one"
            )

    def before_writing(self, slot: int) -> None:
        """Of all who would create the file, admit the one that has its first temporary file."""
        if self._is_new and (slot or self._target.exists()):
            self.is_ours = False
        self.require()

    def hold(self, file: BinaryIO) -> bool:
        """Keep the lock of `file` beyond its closing; tell whether nobody has come between."""
        self._is_new = False
        if sys.platform == "win32":
            return True
        self.close()
        self._descriptor = os.dup(file.fileno())
        try:  # on Windows shares an exclusive lock would keep readers out
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return not isinstance(error, BlockingIOError)
        return True

    def release(self) -> None:
        """Give up the right, also for any child that was forked during a write."""
        if self._descriptor is not None and sys.platform != "win32":
            with contextlib.suppress(OSError):
                fcntl.flock(self._descriptor, fcntl.LOCK_UN)
        self.close()
        if _reservations.get(self._target) is self:
            del _reservations[self._target]

    def close(self) -> None:
        """Let go of the lock in this process alone."""
        descriptor, self._descriptor = self._descriptor, None
        if descriptor is not None:
            os.close(descriptor)


def is_locked(path: Path) -> bool:
    """Tell whether a file is reserved, or is just being written."""
    target = Path(os.path.realpath(path))
    if not target.is_file():
        return False
    with contextlib.suppress(OSError), open(target, "r+b") as file:
        return target in _reservations or not _claim(file, target)
    return False


@forks.in_child
def _drop_reservations() -> None:
    """A child that outlives a killed run must not keep that run from resuming."""
    while _reservations:
        _reservations.popitem()[1].close()


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Yield a file that takes the place of `path` once it is whole and on the disk."""
    target = Path(os.path.realpath(path))  # a link stays a link
    reservation = _reservations.get(target)
    try:
        _require_replaceable(target)
        temporary, slot, file = _open_temporary(target)
        with file:
            try:
                if reservation:
                    reservation.before_writing(slot)
                with contextlib.suppress(OSError):  # a new file, or a file system without modes
                    shutil.copymode(target, temporary)
                yield file
                file.flush()
                os.fsync(file.fileno())
                if sys.platform == "win32":  # which cannot rename an open file
                    file.close()
                os.replace(temporary, target)
            except BaseException:
                with contextlib.suppress(OSError):
                    temporary.unlink()
                with contextlib.suppress(OSError):  # flushing may fail, and would hide the cause
                    file.close()
                raise
            if reservation:
                reservation.hold(file)
    except OSError as error:
        raise OSError(
            error.errno, f"cannot write ({error.strerror or error})", str(path)
        ) from error
    _sync_directory(target.parent)


def _require_replaceable(target: Path) -> None:
    """Refuse what a rename would overwrite although it is no file to write to."""
    if target.is_dir():
        raise OSError(errno.EISDIR, "it is a directory; name a file in it")
    if target.exists() and not target.is_file():
        raise OSError(errno.EINVAL, "it is not a regular file")
    if target.exists() and not os.access(target, os.W_OK):
        raise OSError(errno.EACCES, "it is read-only")
    if not target.parent.is_dir():
        raise OSError(errno.ENOENT, "its directory does not exist; create that first")


def _open_temporary(target: Path) -> tuple[Path, int, BinaryIO]:
    """Open the first temporary file of `target` that no living writer holds.

    The names are fixed, so that what a killed process leaves is used up by the next write.
    """
    stem = f".{target.name[:40]}.{zlib.crc32(os.fsencode(target.name)):08x}"
    slots = itertools.count()
    while True:
        slot = next(slots)
        temporary = target.with_name(f"{stem}.{slot}.tmp")
        with contextlib.ExitStack() as unless_claimed:
            file = unless_claimed.enter_context(open(temporary, "wb", opener=_open_untruncated))
            if _claim(file, temporary):
                file.truncate()
                unless_claimed.pop_all()
                return temporary, slot, file


def _open_untruncated(path: str, flags: int) -> int:
    return os.open(path, flags & ~os.O_TRUNC | getattr(os, "O_NOFOLLOW", 0), 0o666)


def _claim(file: BinaryIO, path: Path) -> bool:
    """Lock `file` until it is closed or this process dies; tell whether it is ours."""
    if sys.platform == "win32":
        return True
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        # Its last holder may have renamed it since it was opened here.
        return os.path.samestat(os.fstat(file.fileno()), path.stat())
    except (BlockingIOError, FileNotFoundError):
        return False
    except OSError:  # a file system without locks
        return True


def _sync_directory(directory: Path) -> None:
    """Make the rename survive a power cut, on the systems that offer it."""
    with contextlib.suppress(OSError):
        descriptor = os.open(directory, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
