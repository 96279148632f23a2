"""Gates that act on the solution at given times."""

import copy
import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from tnflow.equations.operators import on_larger
from tnflow.graphs.weighted import WeightedData
from tnflow.runtime.checks import as_scalar
from tnflow.tensors.arithmetic.application import after_gates
from tnflow.tensors.base import TreeTensor
from tnflow.tensors.data import TreeData
from tnflow.tensors.operator import TreeOperator
from tnflow.tensors.tree import Tree

# Takes a state, a largest rank and a cutoff, and gives the new state and its relative error.
Kick = Callable[[TreeData, int | None, float], tuple[TreeData, float]]
# For each time its lists of gates, operators and functions like `Kick`, in their order.
Kicks = dict[float, list[Any]]


def read_kicks(kicks: Any) -> Kicks:
    """Return a copy of the argument `kicks`. Its gates are checked when the sites are known."""
    if isinstance(kicks, Mapping) or not isinstance(kicks, Iterable):
        raise TypeError("kicks must be a list of pairs (t, gates)")
    read: Kicks = {}
    for position, item in enumerate(kicks):
        if not isinstance(item, tuple | list) or len(item) != 2:
            raise TypeError(f"kick {position} must be a pair (t, [(matrix, sites), ...])")
        t, gates = as_scalar(item[0], f"the time of kick {position}"), item[1]
        if isinstance(t, complex):
            raise TypeError(f"the time of kick {position} must be real, not {t}")
        if callable(gates):
            raise TypeError(f"the gates of kick {position} must be a list of pairs (matrix, sites)")
        is_lazy = isinstance(gates, Iterable) and iter(gates) is gates
        gates = (
            gates.copy()
            if isinstance(gates, TreeTensor)
            else copy.deepcopy([*gates] if is_lazy else gates)
        )
        read.setdefault(float(t), []).append(gates)
    return read


def kicks_on_larger(kicks: Kicks, tree: Tree) -> Kicks:
    """Return the same kicks for a larger `tree`. Gates name their sites, and stay as they are."""
    return {
        t: [on_larger(it, tree) if isinstance(it, TreeOperator) else it for it in lists]
        for t, lists in kicks.items()
    }


def as_functions(kicks: Kicks) -> dict[float, Kick]:
    """Return what happens at each time."""
    return {t: functools.partial(_kicked, t, lists) for t, lists in kicks.items()}


def read_for(kicks: Kicks, like: WeightedData) -> dict[float, Kick]:
    """Like `as_functions` for a state that is no tree tensor, with all gates read at once."""
    functions: Kicks = {
        t: [functools.partial(_with_weights, like.read_gates(gates)) for gates in lists]
        for t, lists in kicks.items()
    }
    return as_functions(functions)


def _with_weights(gates: Any, x: Any, rank: int | None, cutoff: float) -> tuple[Any, float]:
    return x.after_gates(gates, rank, cutoff)


def _kicked(
    t: float, lists: list[Any], x: TreeData, rank: int | None, cutoff: float
) -> tuple[TreeData, float]:
    total = 0.0
    try:
        for gates in lists:
            x, error = (
                gates(x, rank, cutoff) if callable(gates) else after_gates(x, gates, rank, cutoff)
            )
            total += error
    except (TypeError, ValueError) as fault:
        raise type(fault)(f"in the kick at t = {t:g}, {fault}") from None
    return x, total
