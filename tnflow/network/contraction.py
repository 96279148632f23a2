"""Contract a user's tensors with care for memory and for the range of floats."""

import functools
import math
from collections.abc import Hashable, Iterable, Mapping
from concurrent.futures import Executor
from typing import NoReturn

import numpy as np

from tnflow.arrays.scaling import norm, shift
from tnflow.errors import ConvergenceError
from tnflow.network import planner
from tnflow.network.labels import carriers
from tnflow.network.paths import Optimizer
from tnflow.network.plan import Plan
from tnflow.network.slicing import choose_slices, sum_slices
from tnflow.network.tensor import Tensor, as_labels, as_tensor
from tnflow.runtime.checks import as_positive
from tnflow.runtime.memory import ALWAYS_FITS, format_bytes, memory_size
from tnflow.runtime.parallel import as_executor

_MAX_AXES = 64 if np.lib.NumpyVersion(np.__version__) >= "2.0.0" else 32
# The norm of a product is at most the product of the norms. While their binary exponents add up
# to less than the first, none overflows. A number above 2 to the second has lost no digit.
_SAFE_EXPONENTS, _UNDERFLOW = 800, -960


class Contraction:
    """What is needed to contract a fixed set of tensors, worked out once."""

    def __init__(self, tensors: Mapping[Hashable, Tensor]) -> None:
        self.tensors, self._names = dict(tensors), list(tensors)
        self._arrays = [tensor.data for tensor in tensors.values()]
        self._inputs = [tensor.indices for tensor in tensors.values()]
        self._shapes = [array.shape for array in self._arrays]
        self._carriers = carriers(tensors)
        self.open_indices = tuple(i for i, nodes in self._carriers.items() if len(nodes) == 1)
        self._itemsize = max(array.itemsize for array in self._arrays)

    @functools.cached_property
    def _exponents(self) -> float:
        return sum(abs(math.log2(x)) for x in map(norm, self._arrays) if x)

    def checked_output(self, output: Iterable[Hashable]) -> tuple[Hashable, ...]:
        """Return `output` as a tuple of distinct indices that includes the open ones."""
        labels = as_labels(output, "output")
        distinct = set(labels)
        for index in labels:
            if index not in self._carriers:
                raise ValueError(f"output has {index!r}, which is not an index of the network")
        if len(distinct) < len(labels):
            repeated = next(index for index in labels if labels.count(index) > 1)
            raise ValueError(f"output has the index {repeated!r} twice; list each index once")
        if missing := [index for index in self.open_indices if index not in distinct]:
            raise ValueError(
                f"output lacks the open indices {missing}; list them, or join a vector of ones "
                "to each that is to be summed"
            )
        return labels

    def plan(
        self, output: tuple[Hashable, ...], optimize: Optimizer, memory_limit: float | None
    ) -> Plan:
        """Return the order and cost of `run`."""
        order = planner.prepare(self._shapes, self._inputs, output, optimize).order
        slicing = choose_slices(order, self._itemsize, _as_limit(memory_limit))
        return Plan(slicing, self._names, self._itemsize)

    def run(
        self,
        output: tuple[Hashable, ...],
        optimize: Optimizer = "auto",
        memory_limit: float | None = None,
        executor: Executor | None = None,
    ) -> Tensor:
        """Return the contraction, or refuse it before anything is allocated."""
        executor, limit = as_executor(executor), _as_limit(memory_limit)
        if len(output) > _MAX_AXES:  # planning so many open indices could take hours
            self._refuse_axes(output)
        program = planner.prepare(self._shapes, self._inputs, output, optimize)
        needed = program.order.peak * self._itemsize
        if executor is None and (limit is None or needed <= limit):
            _require_room(needed)
            if self._exponents < _SAFE_EXPONENTS:
                result, _ = program.run(self._arrays)
                # A smaller result may stem from a product that underflowed before others raised it.
                if norm(result.ravel("K")) > 2 ** (self._exponents + _UNDERFLOW):
                    return as_tensor(result, output)
                del result
            return as_tensor(_unscaled(*program.run(self._arrays, rescale=True)), output)

        slicing = choose_slices(program.order, self._itemsize, limit)
        # The workers of an executor may have more memory than this machine.
        held_here = slicing.reserved() + (slicing.order().peak if executor is None else 0)
        _require_room(held_here * self._itemsize)
        return as_tensor(_unscaled(*sum_slices(slicing, self._arrays, executor)), output)

    def _refuse_axes(self, output: tuple[Hashable, ...]) -> NoReturn:
        sizes = {
            i: n for labels, shape in zip(self._inputs, self._shapes) for i, n in zip(labels, shape)
        }
        _require_room(math.prod(sizes[index] for index in output) * self._itemsize)
        raise ValueError(
            f"the result would have {len(output)} axes, but NumPy allows {_MAX_AXES}; "
            "drop the open indices of size 1"
        )


def _as_limit(memory_limit: float | None) -> float | None:
    return None if memory_limit is None else as_positive(memory_limit, "memory_limit")


def _require_room(needed: int) -> None:
    if needed > ALWAYS_FITS and needed > memory_size():
        raise ValueError(
            f"the contraction needs {format_bytes(needed)}, but there are only "
            f"{format_bytes(memory_size())} of memory; if the result itself is small, "
            "set a memory_limit= that fits, or find a better order with optimize="
        )


def _unscaled(mantissa: np.ndarray, exponent: int) -> np.ndarray:
    result = shift(mantissa, exponent)
    if not np.isfinite(result).all():
        digits = math.log10(np.abs(mantissa).max()) + exponent * math.log10(2)
        raise ConvergenceError(
            f"the contraction overflows: its largest entry is about 10**{digits:.1f}; "
            "divide the tensors by a constant and keep its logarithm apart"
        )
    return result
