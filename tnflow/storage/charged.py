"""The record of a state or an operator with charges, as docs/file-format.md defines it."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from tnflow.arrays.charged import ChargedArray
from tnflow.arrays.cores import join_axes, split_site
from tnflow.arrays.legs import Charge, Leg, Modulo, add, neutral
from tnflow.runtime.checks import as_array, as_count
from tnflow.tensors.data import TreeData
from tnflow.tensors.operator import MPO, TreeOperator
from tnflow.tensors.state import MPS, TreeState
from tnflow.tensors.symmetry.charges import Charges, require_charges, sector_dimension, site_legs
from tnflow.tensors.tree import Tree

_KINDS = {kind.__name__: kind for kind in (MPS, MPO, TreeState, TreeOperator)}
# Forbidden blocks take no room in a file, but some in the tables of a layout. So those tables may
# have this many integers for free, and this many more for each entry and sector in the file.
_FREE_TABLES, _TABLES_PER_ITEM = 2**20, 1000
# Sizes and charges are summed in 64 bits.
_LARGEST = 2**62


class _StoredCore(NamedTuple):
    """A core with the axes (*site, *bonds), whose `data` are its blocks by ascending sectors."""

    legs: tuple[Leg, ...]
    total: Charge
    data: np.ndarray

    @staticmethod
    def of(core: ChargedArray) -> "_StoredCore":
        blocks = [block for _, block in core.blocks()]
        data = np.concatenate([np.zeros(0, core.dtype), *blocks], None)
        return _StoredCore(core.legs, core.total, data)

    def array(self) -> ChargedArray:
        # Counted without a layout, which would list all the blocks that the file claims.
        if self.data.shape != (allowed := sector_dimension(self.legs, self.total),):
            raise ValueError(
                f"a core has {self.data.size} entries, but its charges allow {allowed}"
            )
        core, start = ChargedArray.zeros(self.legs, self.total, self.data.dtype), 0
        for _, block in core.blocks():
            block[...] = self.data[start : start + block.size].reshape(block.shape)
            start += block.size
        return core


def write_charged(x: TreeData, encode: Callable[[Any], Any]) -> dict[str, Any]:
    """Return the record of `x`; `encode` gives that of a value."""
    assert x.charges is not None
    tree = x.tree
    cores = [split_site(core, [n] * x.legs) for core, n in zip(x.cores, tree.sizes)]
    nodes = [
        {"name": encode(name), "neighbours": [*neighbours], **core, "data": encode(core["data"])}
        for name, neighbours, core in zip(tree.names, tree.neighbours, core_records(cores, x.legs))
    ]
    return {
        "type": "Charged",
        "kind": next(name for name, kind in _KINDS.items() if issubclass(x.kind, kind)),
        "values": encode(x.charges.values),
        "modulo": encode(x.charges.modulo),
        "nodes": nodes,
        "sites": [*tree.sites],
    }


def core_records(cores: Sequence[ChargedArray], legs: int) -> list[dict[str, Any]]:
    """Return the bonds, the total and the data of each core, whose site has so many `legs`."""
    stored = [*map(_StoredCore.of, cores)]
    if not _is_in_proportion(stored):
        raise ValueError(
            "a tensor has so many sectors for so few entries that it could not be loaded again; "
            "store it without_charges()"
        )
    return [
        {
            "bonds": [
                [[[*charge], size] for charge, size in zip(leg.charges, leg.sizes)]
                for leg in core.legs[legs:]
            ],
            "total": [*core.total],
            "data": core.data,
        }
        for core in stored
    ]


def read_cores(
    records: Sequence[dict[str, Any]], sites: Sequence[Leg], legs: int, decode: Callable[[Any], Any]
) -> Iterator[ChargedArray]:
    """Undo `core_records`, one core at a time."""
    stored = [
        _read_core(node, (site, site.dual)[:legs], decode) for node, site in zip(records, sites)
    ]
    if not _is_in_proportion(stored):
        raise ValueError("a tensor claims more or larger sectors than its data can fill")
    return map(_StoredCore.array, stored)


def read_charged(record: dict[str, Any], decode: Callable[[Any], Any]) -> Any:
    """Undo `write_charged`, and check that the parts fit together."""
    kind, legs = _KINDS[record["kind"]], 2 if record["kind"] in ("MPO", "TreeOperator") else 1
    charges = Charges(decode(record["values"]), modulo=decode(record["modulo"]))
    names = [decode(node["name"]) for node in record["nodes"]]
    tree, by_name = _read_tree(record, names, charges.values), dict(zip(names, record["nodes"]))
    nodes = [by_name[name] for name in tree.names]
    stored = read_cores(nodes, site_legs(require_charges(charges, tree), tree), legs, decode)
    cores: list[ChargedArray] = []
    for number, (node, parent) in enumerate(zip(nodes, tree.parents)):
        others = [tree.node(names[k]) for k in node["neighbours"]]
        if sorted(others) != sorted(tree.neighbours[number]) or len(others) != len(node["bonds"]):
            raise ValueError("the neighbours of the nodes do not match each other")
        order = (legs + others.index(other) for other in tree.neighbours[number])
        core = next(stored).transpose(*range(legs), *order)
        cores.append(join_axes(core, [legs, *[1] * len(others)], [0]))
        if number and cores[-1].legs[1] is not cores[parent].legs[tree.axis(parent, number)].dual:
            raise ValueError("the two ends of a bond do not have opposite charges")
    return TreeData(kind, tree, cores, charges).tensor()


def _is_in_proportion(cores: Sequence[_StoredCore]) -> bool:
    """Tell whether the tables that `cores` need are in proportion to their size in a file."""
    tables = items = 0
    for legs, _, data in cores:
        sectors, sizes = [len(leg.sizes) for leg in legs], [leg.size for leg in legs]
        if math.prod(sizes) >= _LARGEST:
            return False
        tables += len(legs) * math.prod(sectors) + sum(sizes)
        items += data.size + sum(sectors)
    return tables <= _FREE_TABLES + _TABLES_PER_ITEM * items


def _read_tree(record: dict[str, Any], names: list[Hashable], values: Any) -> Tree:
    neighbours = [node["neighbours"] for node in record["nodes"]]
    if len(set(names)) < len(names):
        raise ValueError("a name occurs twice")
    if not set(record["sites"]).union(*neighbours) <= set(range(len(names))):
        raise ValueError("a site or a neighbour is not among the nodes")
    graph = nx.Graph({name: [names[k] for k in around] for name, around in zip(names, neighbours)})
    tree = Tree.from_graph(graph, {names[k]: len(values[names[k]]) for k in record["sites"]})
    is_chain = tree.sites == tree.names and tree.same_graph(Tree.chain(tree.sizes))
    if record["kind"] in ("MPS", "MPO") and not is_chain:
        raise ValueError(f"its nodes do not form the graph of an {record['kind']}")
    return tree


def _read_core(
    node: dict[str, Any], site: tuple[Leg, ...], decode: Callable[[Any], Any]
) -> _StoredCore:
    modulo, data = site[0].modulo, as_array(decode(node["data"]), "a core")
    bonds = (
        Leg.of(modulo, [(_read_charge(q, modulo), as_count(n, "a sector")) for q, n in bond])
        for bond in node["bonds"]
    )
    return _StoredCore((*site, *bonds), _read_charge(node["total"], modulo), data)


def _read_charge(values: Any, modulo: Modulo) -> Charge:
    if len(values) != len(modulo) or not all(type(q) is int and abs(q) < _LARGEST for q in values):
        raise ValueError(f"a charge must be {len(modulo)} integer(s) of moderate size")
    return add(modulo, neutral(modulo), tuple(values))
