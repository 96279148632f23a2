"""Replace a file in one piece: a reader finds the old content or the new, whatever happens.

Hidden files lie beside it meanwhile: the lock of its run, the lock of a write, and the new content.
Their names are fixed, so that the next run uses up what a killed one has left.
"""

import contextlib
import errno
import os
import shutil
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import filelock


def as_path(value: Any, name: str) -> Path:
    """Return `value`, which must be the path of a file; ``~`` is the home folder."""
    if not isinstance(value, str | bytes | os.PathLike):
        raise TypeError(f"{name} must be a string or a pathlib.Path, not {type(value).__name__}")
    return Path(os.path.expanduser(os.fsdecode(value)))


class Reservation:
    """The sole right to replace a file, until `release` or the death of the process.

    `is_ours` is False if another run has come first.
    """

    def __init__(self, path: Path) -> None:
        self._held, self.is_ours = contextlib.ExitStack(), True
        self._refusal: Exception | None = None
        try:
            self._held.enter_context(_locked(path, "run", blocking=False))
        except filelock.Timeout:
            self.is_ours = False
            self._refusal = ValueError(
                f"{path} is in use as the checkpoint of another run, which is still going. "
                "It is left as it is; give each run a path of its own, or stop the other one"
            )
        except OSError as error:  # no fault yet, since a finished checkpoint is only read
            self._refusal = _cannot_write(path, error)

    def require(self) -> None:
        """Refuse to go on without the right."""
        if self._refusal:
            raise self._refusal

    def release(self) -> None:
        """Give up the right."""
        self._held.close()


def is_locked(path: Path) -> bool:
    """Tell whether a run has reserved the file."""
    if not os.path.exists(_beside(path, "run")):  # so that two who only ask never meet
        return False
    probe = Reservation(path)
    probe.release()
    return not probe.is_ours


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Yield a file that takes the place of `path` once it is whole and on the disk."""
    target, temporary = Path(os.path.realpath(path)), _beside(path, "tmp")  # a link stays a link
    try:
        with _locked(target, "write", blocking=True):
            try:
                temporary.unlink(missing_ok=True)
                with open(temporary, "xb") as file:
                    with contextlib.suppress(OSError):  # a new file, or a disk without modes
                        shutil.copymode(target, temporary)
                    yield file
                    file.flush()
                    os.fsync(file.fileno())
                os.replace(temporary, target)
            finally:
                temporary.unlink(missing_ok=True)
    except OSError as error:
        raise _cannot_write(path, error) from error
    with contextlib.suppress(OSError):  # the new name should survive a power cut, where it can
        directory = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(directory)
        finally:
            os.close(directory)


@contextlib.contextmanager
def _locked(path: Path, purpose: str, blocking: bool) -> Iterator[None]:
    """Hold a lock for a file that may be replaced."""
    name = _beside(path, purpose)
    if path.is_dir():
        raise OSError(errno.EISDIR, "it is a directory; name a file in it")
    if path.exists() and not path.is_file():
        raise OSError(errno.EINVAL, "it is not a regular file")
    if path.exists() and not os.access(path, os.W_OK):
        raise OSError(errno.EACCES, "it is read-only")
    if not name.parent.is_dir():
        raise OSError(errno.ENOENT, "its directory does not exist; create that first")
    with filelock.FileLock(name, blocking=blocking) as lock:
        try:
            yield
        finally:
            # Only its holder may remove it, which a forked child is not. Waiters then open it anew.
            if lock.is_locked:
                with contextlib.suppress(OSError):
                    name.unlink()


def _beside(path: Path, suffix: str) -> Path:
    """Name a hidden file that belongs to `path`, within the limit on the length of a name."""
    folder, name = os.path.split(os.path.realpath(path))
    return Path(folder, f".{name[:40]}.{zlib.crc32(os.fsencode(name)):08x}.{suffix}")


def _cannot_write(path: Path, error: OSError) -> OSError:
    return OSError(error.errno, f"cannot write ({error.strerror or error})", str(path))
