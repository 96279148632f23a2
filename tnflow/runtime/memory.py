"""How much memory this process may use."""

import contextlib
import contextvars
import os
import re
import sys
from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path

# Bytes that fit anywhere, so that small arrays need not ask the system.
ALWAYS_FITS = 2**26
# What is assumed where the system does not tell.
_UNKNOWN = 2**40
_ALLOWED: contextvars.ContextVar[int | None] = contextvars.ContextVar("allowed", default=None)


@contextlib.contextmanager
def at_most(count: int) -> Iterator[None]:
    """Let `memory_size` be no more than `count` bytes, while a file decides what is built."""
    token = _ALLOWED.set(count)
    try:
        yield
    finally:
        _ALLOWED.reset(token)


def memory_size(root: Path = Path("/")) -> int:
    """Return the bytes of the machine, or less if a container, a job or `ulimit` allows less."""
    sizes = [*_left_by_ulimit(root)]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for file in _cgroup_limits(root):
        with contextlib.suppress(ValueError, OSError):  # "max" means that there is no limit
            sizes.append(int(file.read_text()))
    size, allowed = min(sizes, default=_UNKNOWN), _ALLOWED.get()
    return size if allowed is None else min(size, allowed)


def _left_by_ulimit(root: Path) -> Iterator[int]:
    """Yield what the limits on the address space and on the data of this process leave free.

    Libraries and the stacks of threads count against these, and often take a good part.
    """
    if sys.platform in ("win32", "emscripten", "wasi"):
        return
    import resource

    for kind, field in ((resource.RLIMIT_AS, b"VmSize"), (resource.RLIMIT_DATA, b"VmData")):
        limit, used = resource.getrlimit(kind)[0], None
        if limit != resource.RLIM_INFINITY:
            with contextlib.suppress(OSError):  # only Linux has this file
                used = re.search(field + rb":\s*(\d+) kB", (root / "proc/self/status").read_bytes())
            yield max(0, limit - (1024 * int(used[1]) if used else 0))


def _cgroup_limits(root: Path) -> Iterator[Path]:
    """Yield the files that may limit the control group of this process, or one that contains it.

    Slurm sets the limit on the group of the job, some levels above that of the task.
    """
    memberships = ["0::/", "0:memory:/"]
    with contextlib.suppress(OSError):
        memberships += (root / "proc/self/cgroup").read_text().splitlines()
    for line in memberships:
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers:  # version 2
            mount, name = "sys/fs/cgroup", "memory.max"
        elif "memory" in controllers.split(","):  # version 1
            mount, name = "sys/fs/cgroup/memory", "memory.limit_in_bytes"
        else:
            continue
        innermost = Path(group.lstrip("/"))
        yield from (root / mount / level / name for level in (innermost, *innermost.parents))


def format_bytes(count: int) -> str:
    """Write a byte count for people, however large it is."""
    for power, unit in enumerate(("B", "kB", "MB", "GB", "TB", "PB")):
        if count < 999.5 * 1000**power:
            return f"{count / 1000**power:.3g} {unit}"
    return f"{Decimal(count):.2e} bytes"
