"""Describe the data of a problem, so that a checkpoint can tell whether it is its own."""

import contextlib
import functools
import hashlib
import json
import math
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import scipy.sparse

from tnflow.accuracy.method import Converged
from tnflow.arrays.patterns import LARGE_SITE, places_of
from tnflow.equations.kinds import Equation, parts_of
from tnflow.expressions.lazy import Expression, Mapped, Ones, Product, summands
from tnflow.graphs.sums import SumOfProducts
from tnflow.graphs.weighted import WeightedState
from tnflow.integrators.method import Method
from tnflow.integrators.position import step_count
from tnflow.network.network import Network
from tnflow.network.rewrites import Preparation, Repeat
from tnflow.runs.request import Request
from tnflow.storage.archive import ArrayWriter
from tnflow.storage.contents import Snapshot
from tnflow.storage.encode import encode
from tnflow.storage.known import knowing
from tnflow.storage.migration import UNMEASURED
from tnflow.tensors.base import TreeTensor, data_of

METHOD_OPTIONS = ("rank", "order", "cutoff", "local_tol", "tol", "exchange")
# A series can go on to another goal than the one with which it began.
_GOALS = ("method.tol",)
_HASH = "sha256:"
# Marks the description of a problem whose large sites were hashed as they are stored.
_SPARSE = "sparse sites"


def describe(
    request: Request, as_dense: bool = False, equation: Equation | None = None
) -> dict[Hashable, Any]:
    """Return all that defines the problem of `request`, but for what its functions do.

    With `as_dense`, sparse matrices are hashed as dense ones, as older checkpoints have them.
    Another `equation` takes the place of the request's.
    """
    digest = functools.partial(_digest, as_dense=as_dense)
    equation = equation or request.problem.equation
    is_sparse = max(request.problem.like.tree.sizes) >= LARGE_SITE and not as_dense
    problem: dict[Hashable, Any] = {
        "equation": _own_class(equation).__name__,
        **{name: digest(part, name) for name, part in parts_of(equation).items()},
        "y0": digest(request.problem.y0, "y0"),
        "times": _digest(np.array(request.times), "times"),
        "time of y0": None if request.origin == request.times[0] else request.origin,
        "dt": None if request.dt == math.inf else request.dt,
        **_method(request.method, "method", request.problem.y0),
        "normalize": request.normalize,
        _SPARSE: True if is_sparse else None,
    }
    for name, item in request.observables.items.items():
        problem["observe", name] = digest(item, f"observe[{name!r}]")
    return {key: value for key, value in problem.items() if value is not None}


def comparable(
    request: Request, present: dict[Hashable, Any], stored: Snapshot
) -> dict[Hashable, Any]:
    """Return the description `present` of `request` in the form that `stored` has."""
    is_older = _SPARSE in present and _SPARSE not in stored.problem
    if is_older and stored.like.tree.dims == request.problem.like.tree.dims:
        present = describe(request, as_dense=True)
    if stored.series and isinstance(request.method, Converged) and "settings" in stored.series:
        present = {key: value for key, value in present.items() if key not in _GOALS}
        present |= {key: stored.problem[key] for key in _GOALS if key in stored.problem}
    is_unmeasured = stored.problem.get("dt") == UNMEASURED and "dt" in present
    if is_unmeasured and step_count(_longest(request), request.dt) == 1:
        return present | {"dt": UNMEASURED}
    return present


def remedy(stored: dict[Hashable, Any], present: dict[Hashable, Any], request: Request) -> str:
    """Say what to pass for a checkpoint of another method, or of steps that were not measured."""
    arguments = [f"method={_method_call(stored)}"] * (stored.get("method") != present["method"])
    if stored.get("dt") == UNMEASURED != present.get("dt"):
        arguments.append(f"dt={_longest(request):.10g}")
    return f". To resume it, pass {', '.join(arguments)}" if arguments else ""


def differences(stored: dict[Hashable, Any], present: dict[Hashable, Any]) -> list[str]:
    """Name the entries in which two results of `describe` differ."""
    found = []
    for key in present | stored:
        old, new = stored.get(key), present.get(key)
        if old != new:
            name = f"observe[{key[1]!r}]" if isinstance(key, tuple) else str(key)
            is_hashed = any(str(value).startswith(_HASH) for value in (old, new))
            found.append(name if is_hashed else f"{name} ({old} there, {new} here)")
    return found


def _longest(request: Request) -> float:
    return float(np.abs(np.diff(request.times)).max(initial=0.0)) or 1.0


def _method_call(problem: dict[Hashable, Any], name: str = "method") -> str:
    """Return the code that makes the method of a result of `describe`."""
    options = [
        f"{option}={problem[key]!r}"
        for option in METHOD_OPTIONS
        if (key := f"{name}.{option}") in problem and option != "exchange"
    ]
    if f"{name}.method" in problem:
        options.append(f"method={_method_call(problem, f'{name}.method')}")
    return f"tn.{problem.get(name)}({', '.join(options)})"


def _own_class(value: Any) -> type:
    """Return the class of tnflow's from which `value` derives."""
    return next(cls for cls in type(value).__mro__ if cls.__module__.startswith("tnflow."))


def _method(method: Method, name: str, y0: TreeTensor) -> dict[Hashable, Any]:
    refined = method.method if isinstance(method, Converged) else None
    return {
        name: _own_class(method).__name__,
        **{f"{name}.{option}": vars(method).get(option) for option in METHOD_OPTIONS},
        f"{name}.bond_ranks": _digest(vars(method).get("bond_ranks"), "bond_ranks"),
        f"{name}.schedule": _schedule_digest(method, y0),
        **(_method(refined, f"{name}.method", y0) if refined else {}),
    }


def _schedule_digest(method: Method, y0: TreeTensor) -> str | None:
    """Return the hash of a user's own schedule; a built-in one follows from the options.

    Files of all versions have it in one form: with each `Repeat` unrolled to its order, and without
    the rewrites that only prepare the bonds.
    """
    if getattr(method.schedule, "__func__", None) is getattr(_own_class(method), "schedule", None):
        return None
    rewrites = [
        (repr(rewrite), *(float(getattr(rewrite, name, 0)) for name in ("step", "start")))
        for item in method.schedule(y0)
        for rewrite in ([*item.rewrites] * (item.order or 1) if type(item) is Repeat else [item])
        if not isinstance(rewrite, Preparation)
    ]
    return _digest(rewrites, "the schedule")


def _digest(value: Any, name: str, as_dense: bool = False) -> str | None:
    """Return the hash of `value` as it would be stored."""
    if value is None:
        return None
    if callable(value):
        return "a function"
    arrays = ArrayWriter()
    record = encode(_storable(value, as_dense), arrays, name)
    digest = hashlib.sha256(json.dumps(record, separators=(",", ":")).encode())
    for pieces in arrays.members.values():
        for piece in pieces:
            digest.update(piece.view(np.uint8).data)
    return _HASH + digest.hexdigest()


def _storable(value: Any, as_dense: bool) -> Any:
    """Write out a lazy expression, and number the inner indices of the networks in it."""
    if isinstance(value, Expression):
        return [(weight, _storable(factor, as_dense)) for weight, factor in summands(value, "")]
    if isinstance(value, Product):
        return value.symbol, _storable(value.left, as_dense), _storable(value.right, as_dense)
    if isinstance(value, Mapped):
        return "map", _storable(value.argument, as_dense), _rounded_values(value.function)
    if isinstance(value, Ones):
        return "ones"
    if isinstance(value, dict):
        return {key: _storable(item, as_dense) for key, item in value.items()}
    if scipy.sparse.issparse(value):
        return value.toarray() if as_dense else (places_of(value), value.data)
    if isinstance(value, TreeTensor):
        value = data_of(value).with_cores(data_of(value).cores) if as_dense else value
        return knowing(value, {}, [], hermitian=False)
    if isinstance(value, Network) and not isinstance(value, WeightedState | SumOfProducts):
        order = {index: number for number, index in enumerate(value.open_indices)}
        return value.open_indices, [
            (tensor.data, [order.setdefault(index, len(order)) for index in tensor.indices])
            for tensor in value.tensors.values()
        ]
    return value


def _rounded_values(function: Callable[[np.ndarray], Any]) -> str:
    """Return a few values of an entrywise function, in digits that all machines agree on."""
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        return " ".join(
            f"{complex(value):.6g}" for value in function(np.sinh(np.arange(-6, 8) * 0.9))
        )
    return "a function"
