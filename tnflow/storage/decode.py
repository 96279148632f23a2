"""From the records of the header to objects, through the constructors that check them."""

import reprlib
from typing import Any

import numpy as np

from tnflow.arrays.patterns import Pattern
from tnflow.expressions.sparse import Sparse
from tnflow.network.network import Network
from tnflow.network.tensor import Tensor
from tnflow.runs.solution import Solution
from tnflow.storage import graphs
from tnflow.storage.archive import DTYPES, ArrayReader
from tnflow.storage.charged import read_charged
from tnflow.storage.contents import METHODS, SOLUTION_FIELDS, check_solution, read_method
from tnflow.storage.known import knowing
from tnflow.tensors.base import data_of
from tnflow.tensors.data import TreeData
from tnflow.tensors.labels import site_labels
from tnflow.tensors.operator import MPO, TreeOperator
from tnflow.tensors.state import MPS, TreeState
from tnflow.tensors.tree import Tree

_COLLECTIONS = {"tuple": tuple, "set": set, "frozenset": frozenset}
_CHAINS = {"MPS": MPS, "MPO": MPO}
_TREES = {"TreeState": TreeState, "TreeOperator": TreeOperator}
# A part of each bond's label that no name from a file can equal.
_BOND = object()


def decode(record: Any, arrays: ArrayReader) -> Any:
    """Return the value of `record`, which shares no memory with `arrays`."""

    def part(item: Any) -> Any:
        return decode(item, arrays)

    match record:
        case None | bool() | int() | float() | str():
            return record
        case list():
            return [*map(part, record)]
        case {"known": known, **rest}:
            return knowing(part(rest), **part(known))
        case {"type": "array"}:
            return arrays.view(record).copy()
        case {"type": "float", "value": "inf" | "-inf" | "nan" as value}:
            return float(value)
        case {"type": "complex", "real": real, "imag": imag}:
            return complex(part(real), part(imag))
        case {"type": "bytes", "hex": str(digits)}:
            return bytes.fromhex(digits)
        case {"type": "scalar", "dtype": "str", "value": str(value)}:
            return np.str_(value)
        case {"type": "scalar", "dtype": str(dtype), "value": value} if dtype in DTYPES:
            return np.array(part(value), dtype).reshape(())[()]
        case {"type": str(kind), "items": list(items)} if kind in _COLLECTIONS:
            return _COLLECTIONS[kind](map(part, items))
        case {"type": "dict", "items": list(pairs)}:
            return _mapping(part(pairs))
        case {"type": "objects", "shape": list(shape), "items": list(items)}:
            return np.fromiter(map(part, items), object, len(items)).reshape(shape)
        case {"type": "Tensor", "indices": list(indices), "data": data}:
            return Tensor(arrays.view(data), part(indices))
        case {"type": "Network", "tensors": list(pairs)}:
            return Network(_mapping(part(pairs)))
        case {"type": "Sparse", "indices": indices, "values": values, "dims": dims}:
            return Sparse(arrays.view(indices), arrays.view(values), part(dims))
        case {"type": str(kind), "cores": list(cores)} if kind in _CHAINS:
            return _CHAINS[kind](map(arrays.view, cores))
        case {"type": str(kind), "nodes": list(nodes), "sites": list(sites)} if kind in _TREES:
            return _tree_tensor(_TREES[kind], *_read_nodes(nodes, arrays), nodes, sites)
        case {"type": "SparseOperator", "kind": "MPO" | "TreeOperator" as kind}:
            return _sparse_operator(
                (_CHAINS | _TREES)[kind], record["nodes"], record["sites"], arrays
            )
        case {"type": str(kind), "fields": fields} if kind in graphs.RECORDS:
            return graphs.RECORDS[kind][2](**part(fields))
        case {"type": "Charged"}:
            return read_charged(record, part)
        case {"type": "Method", "kind": str(kind), "options": options} if kind in METHODS:
            return read_method(kind, part(options))
        case {"type": "Solution"}:
            fields = {name: part(record[name]) for name in SOLUTION_FIELDS}
            solution = Solution(**fields, observed_error=part(record.get("observed_error")))
            check_solution(solution)
            return solution
    raise ValueError(f"the record {reprlib.repr(record)} is not one of the format")


def _mapping(pairs: list[Any]) -> dict[Any, Any]:
    mapping = dict(pairs)
    if len(mapping) != len(pairs):
        raise ValueError("a name occurs twice")
    return mapping


def _read_nodes(nodes: list[Any], arrays: ArrayReader) -> tuple[list[Any], list[np.ndarray]]:
    names = [decode(node["name"], arrays) for node in nodes]
    return names, [arrays.view(node["data"]) for node in nodes]


def _tree_tensor(
    cls: Any, names: list[Any], cores: list[Any], nodes: list[Any], sites: list[int]
) -> Any:
    legs, with_site, pairs = 2 if cls is TreeOperator else 1, set(sites), []
    if not with_site <= set(range(len(nodes))):
        raise ValueError("a site is not among the nodes")
    # The order of a network's open indices becomes that of the dense axes.
    for number in [*sites, *(other for other in range(len(nodes)) if other not in with_site)]:
        site = site_labels(names[number], legs) if number in with_site else ()
        bonds = [(_BOND, *sorted((number, other))) for other in nodes[number]["neighbours"]]
        pairs.append((names[number], Tensor(cores[number], [*site, *bonds])))
    tensor = cls(Network(_mapping(pairs)))
    if list(data_of(tensor).tree.dims) != [names[number] for number in sites]:
        raise ValueError("the neighbours of the nodes do not match each other")
    return tensor


def _sparse_operator(cls: Any, nodes: list[Any], sites: list[int], arrays: ArrayReader) -> Any:
    """Check the cores as those of a state, whose sites run over the stored entries."""
    names, cores = _read_nodes(nodes, arrays)
    sizes, patterns = {}, {}
    for number in sites:
        name, node, core = names[number], nodes[number], cores[number]
        if "places" in node:
            patterns[name] = _pattern(node["size"], arrays.view(node["places"]), len(core))
            sizes[name] = node["size"]
        else:
            sizes[name], cores[number] = len(core), core.reshape(len(core) ** 2, *core.shape[2:])
    flat = data_of(_tree_tensor(MPS if cls is MPO else TreeState, names, cores, nodes, sites))
    tree = Tree(flat.tree.names, flat.tree.parents, sizes)
    by_node = {tree.node(name): pattern for name, pattern in patterns.items()}
    return TreeData(cls, tree, flat.cores, None, by_node).tensor()


def _pattern(size: Any, places: np.ndarray, count: int) -> Pattern:
    if type(size) is int and places.dtype == np.int64 and 0 < size <= places.size == count:
        pattern = Pattern(size, [places])
        if np.array_equal(pattern.places, places) and places[0] == 0 and places[-1] < size**2:
            return pattern
    raise ValueError("the places of a sparse site are not in order, or lack its diagonal")
