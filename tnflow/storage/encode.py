"""From objects to the records of the header, as docs/file-format.md defines them."""

import json
import math
from typing import Any

import numpy as np

from tnflow.expressions.sparse import Sparse
from tnflow.integrators.method import FixedStep
from tnflow.network.network import Network
from tnflow.network.tensor import Tensor
from tnflow.runs.solution import Solution
from tnflow.storage import graphs
from tnflow.storage.archive import DTYPES, ArrayWriter
from tnflow.storage.charged import write_charged
from tnflow.storage.contents import METHODS, SOLUTION_FIELDS, check_solution
from tnflow.storage.known import known_of
from tnflow.tensors.base import TreeTensor, data_of
from tnflow.tensors.build.fermion_matrix import FermionMatrix
from tnflow.tensors.chain import Chain
from tnflow.tensors.data import TreeData

# Deeper records might be written and then overflow the stack of their reader.
_MAX_DEPTH = 50


def encode(value: Any, arrays: ArrayWriter, where: str, depth: int = 0) -> Any:
    """Return the record of `value`, and add its numbers to `arrays`; `where` names it in errors."""
    _require_shallow(depth, where)

    def part(item: Any, place: str = where) -> Any:
        return encode(item, arrays, place, depth + 1)

    value = np.asarray(value) if isinstance(value, FermionMatrix) else value
    kind = type(value)
    if kind is np.ndarray and value.dtype.name in DTYPES:
        return arrays.add(value)
    if kind is np.ndarray and value.dtype == object:
        return {"type": "objects", "shape": list(value.shape), "items": [*map(part, value.flat)]}
    if kind is list:
        return [*map(part, value)]
    if kind is tuple:
        return {"type": "tuple", "items": [*map(part, value)]}
    if kind is dict:
        pairs = [[_label(k, where), part(item, f"{where}[{k!r}]")] for k, item in value.items()]
        return {"type": "dict", "items": pairs}
    if kind in (set, frozenset):
        return _label(frozenset(value), where) | {"type": kind.__name__}
    if isinstance(value, Solution):
        check_solution(value)
        names = SOLUTION_FIELDS + ("observed_error",) * (value.observed_error is not None)
        fields = {name: part(getattr(value, name), f"{where}.{name}") for name in names}
        return {"type": "Solution", **fields}
    if isinstance(value, FixedStep):
        is_ours = kind in METHODS.values()  # of a subclass, only the code would tell what it does
        return (
            {"type": "Method", "kind": kind.__name__, "options": part(vars(value))}
            if is_ours
            else repr(value)
        )
    for name, (ours, fields_of, _) in graphs.RECORDS.items():
        if isinstance(value, ours):
            return {"type": name, "fields": part(fields_of(value))}
    if isinstance(value, TreeTensor) and (known := known_of(data_of(value))):
        return _tensor(value, arrays, where) | {"known": part(known)}
    if isinstance(value, Tensor | Network | Sparse):
        return _tensor(value, arrays, where)
    return _scalar(value, where, "numbers, strings, arrays, tensors, and lists or dicts of them")


def _tensor(x: Tensor | Network | Sparse, arrays: ArrayWriter, where: str) -> dict[str, Any]:
    if isinstance(x, Tensor):
        indices = [_label(index, where) for index in x.indices]
        return {"type": "Tensor", "indices": indices, "data": _finite(x.data, arrays, where)}
    if isinstance(x, Sparse):
        return {
            "type": "Sparse",
            "indices": arrays.add(x.indices.astype(np.int64, copy=False)),
            "values": arrays.add(x.values),
            "dims": encode(x.dims, arrays, where),
        }
    if isinstance(x, TreeTensor) and x.charges is not None:

        def part(value: Any) -> Any:
            if isinstance(value, np.ndarray):
                return _finite(value, arrays, where)
            return (
                encode(value, arrays, where)
                if isinstance(value, list | dict)
                else _label(value, where)
            )

        return write_charged(data_of(x), part)
    if isinstance(x, TreeTensor) and data_of(x).patterns:
        record = _tree_tensor(data_of(x), arrays, where)
        kind = "MPO" if isinstance(x, Chain) else record["type"]
        return record | {"type": "SparseOperator", "kind": kind}
    if isinstance(x, Chain):
        cores = [_finite(core, arrays, where) for core in x.cores]
        return {"type": "MPS" if data_of(x).legs == 1 else "MPO", "cores": cores}
    if isinstance(x, TreeTensor):
        return _tree_tensor(data_of(x), arrays, where)
    pairs = [[_label(name, where), _tensor(t, arrays, where)] for name, t in x.tensors.items()]
    return {"type": "Network", "tensors": pairs}


def _tree_tensor(x: TreeData, arrays: ArrayWriter, where: str) -> dict[str, Any]:
    tree, nodes = x.tree, []
    for number, (name, core) in enumerate(zip(tree.names, x.stored)):
        node = {"name": _label(name, where), "neighbours": list(tree.neighbours[number])}
        if pattern := x.patterns.get(number):
            node |= {"size": pattern.size, "places": arrays.add(pattern.places)}
        else:
            site = [tree.dims[name]] * x.legs if name in tree.dims else []
            core = core.reshape((*site, *core.shape[1:]))
        nodes.append(node | {"data": _finite(core, arrays, where)})
    kind = "TreeState" if x.legs == 1 else "TreeOperator"
    return {"type": kind, "nodes": nodes, "sites": list(tree.sites)}


def _finite(array: np.ndarray, arrays: ArrayWriter, where: str) -> dict[str, Any]:
    if not np.isfinite(array).all():
        raise ValueError(
            f"{where} has overflowed to NaN or infinity, and could not be loaded again"
        )
    return arrays.add(array)


def _label(label: Any, where: str, depth: int = 0) -> Any:
    """Return the record of a name, which must come back equal to itself."""
    _require_shallow(depth, where)
    if type(label) in (tuple, frozenset):
        items = [_label(item, where, depth + 1) for item in label]
        if type(label) is frozenset:  # whose order differs from process to process
            items.sort(key=json.dumps)
        return {"type": type(label).__name__, "items": items}
    record = _scalar(label, f"a label of {where}", "strings, numbers, or tuples of them")
    if label != label:
        raise ValueError(f"{where} has NaN as a label, which would not come back equal; rename it")
    return record


def _scalar(value: Any, where: str, remedy: str) -> Any:
    # Types are matched exactly: an enum or a named tuple would come back as something else.
    kind = type(value)
    if value is None or kind in (bool, int, str):
        return value
    if kind is float:
        return value if math.isfinite(value) else {"type": "float", "value": repr(value)}
    if kind is complex:
        real, imag = (_scalar(part, where, remedy) for part in (value.real, value.imag))
        return {"type": "complex", "real": real, "imag": imag}
    if kind is bytes:
        return {"type": "bytes", "hex": value.hex()}
    if kind is np.str_ or (isinstance(value, np.generic) and value.dtype.name in DTYPES):
        dtype = "str" if kind is np.str_ else value.dtype.name
        return {"type": "scalar", "dtype": dtype, "value": _scalar(value.item(), where, remedy)}
    found = f"an array of {value.dtype}" if kind is np.ndarray else f"the type {kind.__name__}"
    raise TypeError(f"{where} has {found}, which cannot be stored; use {remedy}")


def _require_shallow(depth: int, where: str) -> None:
    if depth > _MAX_DEPTH:
        raise ValueError(f"{where} is nested more than {_MAX_DEPTH} deep, and cannot be stored")
