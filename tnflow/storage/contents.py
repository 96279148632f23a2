"""What a stored solution and a checkpoint consist of, and the checks that they must pass."""

import dataclasses
import numbers
from collections.abc import Hashable
from typing import Any, NamedTuple, Self

import numpy as np

from tnflow.arrays.cores import contiguous, move_axis
from tnflow.graphs.gauge import Gauged
from tnflow.graphs.weighted import WeightedData, WeightedState
from tnflow.integrators.bug import BUG
from tnflow.integrators.method import FixedStep
from tnflow.integrators.position import Position
from tnflow.integrators.splitting import Splitting
from tnflow.integrators.tebd import TEBD
from tnflow.integrators.two_site import TwoSite
from tnflow.network.tensor import Tensor
from tnflow.runs.solution import Solution, Standing
from tnflow.sweep.probe import Probe
from tnflow.tensors.base import TreeTensor, data_of, require_same
from tnflow.tensors.canonical.gauge import Canonical
from tnflow.tensors.data import TreeData

SOLUTION_FIELDS = ("t", "state", "observed", "log_norm", "error_estimate", "stats")
METHODS = {kind.__name__: kind for kind in (Splitting, TwoSite, TEBD, BUG)}

# The times at which a function of the equation was used, and the number that it gave at each.
Calls = tuple[np.ndarray, np.ndarray]


class Witness(NamedTuple):
    """The state at an output time, and the numbers that each function of the state gave for it."""

    t: float
    state: Canonical
    values: dict[Hashable, np.ndarray]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Snapshot(Standing):
    """The content of a checkpoint: a standing, and what tells whose it is.

    Attributes
    ----------
    problem, calls, witnesses
        The data of the problem, its functions of t, and its functions of the state.
    seed : int
        That of the observers' samples.
    """

    problem: dict[Hashable, Any]
    calls: dict[str, Calls]
    witnesses: list[Witness]
    seed: int

    def fields(self) -> dict[str, Any]:
        """Return the fields of the record in a file."""
        position = self.position
        return {
            "t": np.array(self.t, float),
            "observed": {name: _packed(values) for name, values in self.observed.items()},
            "time": position.t,
            "state": self._stored(position.state),
            "twin": self._stored(position.companion),
            "log_factor": position.log_factor,
            "error_estimate": position.error,
            "stats": position.stats,
            "control": position.control,
            "problem": self.problem,
            "calls": self.calls,
            "witnesses": [
                (t, self._stored(None if state is position.state else state), values)
                for t, state, values in self.witnesses
            ],
            "seed": self.seed,
            "series": self.series,
            "result": self.result,
        }

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> Self:
        """Undo `fields`, and check the result."""
        like, companion = fields["state"][0], fields["twin"]
        _require(isinstance(like, TreeTensor | WeightedState), "state", "a state or an operator")
        like = data_of(like)
        _require(_is_times(fields["t"]), "t", "an array of times")
        for name in ("time", "log_factor"):
            _require(_is_real(fields[name]) and np.isfinite(fields[name]), name, "a number")
        _require(_is_numbers(fields["control"]), "control", "a dict of numbers")
        _require(isinstance(fields["problem"], dict), "problem", "a dict")
        _require(all(map(_is_calls, fields["calls"].values())), "calls", "times and values")
        position = Position(
            t=fields["time"],
            state=_canonical(fields["state"], like),
            log_factor=fields["log_factor"],
            error=fields["error_estimate"],
            stats=fields["stats"],
            control=fields["control"],
            companion=None if companion is None else _canonical(companion, like),
        )
        _require(position.state.is_representable, "the norm", "within the range of floats")
        t = fields["t"].tolist()
        witnesses = [
            Witness(time, position.state if state is None else _canonical(state, like), values)
            for time, state, values in fields["witnesses"]
        ]
        _require(all(map(_is_witness, witnesses)), "witnesses", "times, states and values")
        observed = {name: _unpacked(values, len(t)) for name, values in fields["observed"].items()}
        series, result = fields["series"], fields["result"]
        _require(isinstance(series, dict | None), "series", "a dict")
        _require(isinstance(result, Solution | None), "result", "a solution")
        _require(type(fields["seed"]) is int and fields["seed"] >= 0, "seed", "an integer")
        same = {name: fields[name] for name in ("problem", "calls", "seed", "series", "result")}
        snapshot = cls(
            like=like, position=position, t=t, observed=observed, witnesses=witnesses, **same
        )
        check_solution(snapshot.solution())
        return snapshot

    def _stored(self, state: Canonical | None) -> tuple[TreeTensor, int, Hashable] | None:
        """Wrap the cores as they are: a new gauge would lose the directions of weight zero."""
        if state is None:
            return None
        if isinstance(state, Gauged):
            return self.like.from_canonical(state), 0, None
        centre = self.like.tree.names[state.centre]
        return self.marked(self.like.with_cores(state.cores)), int(state.exponent), centre


def check_solution(solution: Solution) -> None:
    """Refuse a solution whose parts do not fit together."""
    t, observed, stats = solution.t, solution.observed, solution.stats
    _require(_is_times(t), "t", "an array of times")
    _require(
        isinstance(solution.state, TreeTensor | WeightedState), "state", "a state or an operator"
    )
    _require(
        isinstance(observed, dict)
        and all(isinstance(c, np.ndarray) and c.shape[:1] == t.shape for c in observed.values()),
        "observed",
        "a dict of arrays with one entry for each time",
    )
    errors = solution.observed_error
    _require(
        errors is None
        or isinstance(errors, dict)
        and {name: np.shape(bars) for name, bars in errors.items()}
        == {name: column.shape for name, column in observed.items()},
        "observed_error",
        "None or a dict of arrays like observed",
    )
    _require(_is_real(solution.log_norm), "log_norm", "a number")
    error = solution.error_estimate
    _require(error is None or _is_real(error), "error_estimate", "a number or None")
    _require(
        isinstance(stats, dict) and all(_is_real(stats.get(n)) for n in ("steps", "time_reached")),
        "stats",
        "a dict with the numbers steps and time_reached",
    )


def read_method(kind: str, options: Any) -> FixedStep:
    """Return a method from its attributes, which its constructor checks."""
    _require(isinstance(options, dict), "the options of a method", "a dict")
    limits, exchange = options.pop("bond_ranks", None), options.pop("exchange", None)
    method = METHODS[kind](**options)
    if limits is not None:
        is_valid = isinstance(limits, dict) and all(
            type(n) is int and n > 0 for n in limits.values()
        )
        _require(is_valid, "bond_ranks", "a dict of ranks")
        method.bond_ranks = limits
    if exchange is not None:
        _require(type(exchange) is bool, "exchange", "true or false")
        method.exchange = exchange
    return method


def numbers_in(value: Any) -> np.ndarray:
    """Return the numbers in `value` that do not depend on a gauge, as a flat complex array."""
    if isinstance(value, TreeTensor):
        with np.errstate(all="ignore"):
            overlap = Probe(data_of(value).dense)(value, "an observed state")
            value = [value.log_norm(), overlap / np.exp(value.log_norm())]
    elif isinstance(value, Tensor):
        value = value.data
    elif isinstance(value, dict):
        value = list(value.values())
    elif isinstance(value, int):
        value = max(-1e300, min(value, 1e300))
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = list(value.flat)
    if isinstance(value, list | tuple):
        return np.concatenate([np.zeros(0, complex), *map(numbers_in, value)])
    if isinstance(value, numbers.Number | np.bool_ | np.ndarray):
        return np.array(value, complex).reshape(-1)
    return np.zeros(0, complex)


def _canonical(stored: Any, like: TreeData) -> Canonical:
    tensor, exponent, centre = stored
    if isinstance(like, WeightedData):
        _require(like.tree.same_graph(data_of(tensor).tree), "the sites of each state", "the same")
        return data_of(tensor).gauged
    require_same(like.tensor(), tensor, "each state", "the states")
    _require(tensor.charges == like.charges, "the charges of each state", "the same")
    _require(type(exponent) is int, "an exponent", "an integer")
    tree, cores = like.tree, list(data_of(tensor).cores)
    for node, towards, is_outwards in tree.tour(tree.node(centre)) if like.charges else ():
        if not is_outwards:  # lay it out as its factorisation did, so that rounding is the same
            axis, last = tree.axis(node, towards), cores[node].ndim - 1
            cores[node] = move_axis(contiguous(move_axis(cores[node], axis, last)), last, axis)
    return Canonical(cores, exponent, tree.node(centre))


def _packed(values: list[Any]) -> Any:
    """Move plain numbers out of the header, where they are slow."""
    return np.array(values) if {*map(type, values)} in ({float}, {complex}) else values


def _unpacked(values: Any, count: int) -> list[Any]:
    shape = (len(values),) if isinstance(values, list) else values.shape
    _require(shape == (count,), "observed", "a dict of lists with one entry for each time")
    return values if isinstance(values, list) else values.tolist()


def _is_real(value: Any) -> bool:
    return isinstance(value, numbers.Real)


def _is_numbers(values: Any) -> bool:
    return isinstance(values, dict) and all(
        isinstance(value, numbers.Number | np.bool_) for value in values.values()
    )


def _is_times(t: Any) -> bool:
    is_vector = isinstance(t, np.ndarray) and t.ndim == 1 and t.dtype == float
    return is_vector and bool(np.isfinite(t).all())


def _is_complex_vector(values: Any) -> bool:
    return isinstance(values, np.ndarray) and values.ndim == 1 and values.dtype == complex


def _is_calls(calls: Any) -> bool:
    t, values = calls
    return _is_times(t) and _is_complex_vector(values) and len(t) == len(values)


def _is_witness(witness: Witness) -> bool:
    return _is_real(witness.t) and all(map(_is_complex_vector, witness.values.values()))


def _require(condition: Any, name: str, wanted: str) -> None:
    if not condition:
        raise ValueError(f"{name} must be {wanted}")
