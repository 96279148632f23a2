"""Keep a forked child from inheriting a lock that another thread holds.

Only the thread that forks lives on in the child, so such a lock would never be released there.
"""

import functools
import os
import sys
import threading
from collections.abc import Callable

_PACKAGES = ("tnflow.", "networkx.classes.")


def in_child(function: Callable[[], None]) -> Callable[[], None]:
    """Have `function` called in the child after each fork."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=function)
    return function


def lock() -> threading.RLock:
    """Return a lock for which a fork waits, so that the child finds whole what it guards.

    It is never freed. No other lock may be taken while it is held.
    """
    guard = threading.RLock()
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(
            before=guard.acquire, after_in_parent=guard.release, after_in_child=guard.release
        )
    return guard


@in_child
def _renew_property_locks() -> None:
    """Before Python 3.12, each `cached_property` has one lock for all instances of its class."""
    if sys.version_info >= (3, 12):
        return
    modules = [module for name, module in list(sys.modules.items()) if name.startswith(_PACKAGES)]
    classes = [item for module in modules for item in vars(module).values()]
    for owner in (item for item in classes if isinstance(item, type)):
        for member in vars(owner).values():
            if isinstance(member, functools.cached_property):
                member.lock = threading.RLock()  # type: ignore[attr-defined]
