"""The record of a state or an operator with charges, as docs/file-format.md defines it."""

import math
from collections.abc import Callable
from typing import Any

import networkx as nx
import numpy as np

from tnflow.formats.charges import Charges, require_charges, site_legs
from tnflow.formats.data import TreeData
from tnflow.formats.operator import MPO, TreeOperator
from tnflow.formats.state import MPS, TreeState
from tnflow.formats.tree import Tree
from tnflow.linalg.charged import ChargedArray
from tnflow.linalg.checks import as_array, as_count
from tnflow.linalg.cores import join_axes, split_site
from tnflow.linalg.layouts import Layout
from tnflow.linalg.legs import Charge, Leg, Modulo, add, neutral

_KINDS = {kind.__name__: kind for kind in (MPS, MPO, TreeState, TreeOperator)}
# The combinations of sectors that a core may have, beyond a multiple of its entries.
_SPARE_COMBINATIONS, _COMBINATIONS_PER_ENTRY = 2**20, 1000


def write_charged(x: TreeData, encode: Callable[[Any], Any]) -> dict[str, Any]:
    """Return the record of `x`; `encode` gives that of a value."""
    assert x.charges is not None
    tree, nodes = x.tree, []
    for name, size, neighbours, core in zip(tree.names, tree.sizes, tree.neighbours, x.cores):
        blocks = [block for _, block in split_site(core, [size] * x.legs).blocks()]
        bonds = [[[[*q], n] for q, n in zip(leg.charges, leg.sizes)] for leg in core.legs[1:]]
        data = np.concatenate([np.zeros(0, core.dtype), *blocks], None)
        nodes.append(
            {
                "name": encode(name),
                "neighbours": [*neighbours],
                "bonds": bonds,
                "total": [*core.total],
                "data": encode(data),
            }
        )
    return {
        "type": "Charged",
        "kind": next(name for name, kind in _KINDS.items() if issubclass(x.kind, kind)),
        "values": encode(x.charges.values),
        "modulo": encode(x.charges.modulo),
        "nodes": nodes,
        "sites": [*tree.sites],
    }


def read_charged(record: dict[str, Any], decode: Callable[[Any], Any]) -> Any:
    """Undo `write_charged`, and check that the parts fit together."""
    kind, nodes = _KINDS[record["kind"]], record["nodes"]
    legs = 2 if issubclass(kind, TreeOperator) else 1
    charges = Charges(decode(record["values"]), modulo=decode(record["modulo"]))
    names = [decode(node["name"]) for node in nodes]
    graph = nx.Graph(
        {name: [names[k] for k in node["neighbours"]] for name, node in zip(names, nodes)}
    )
    values = charges.values
    tree = Tree.from_graph(graph, {names[k]: len(values[names[k]]) for k in record["sites"]})
    is_chain = len(tree.sites) == len(tree) and tree.same_graph(Tree.chain(tree.sizes))
    if len(tree) != len(nodes) or (
        kind in (MPS, MPO) and not (is_chain and tree.sites == tree.names)
    ):
        raise ValueError(f"its nodes do not form the graph of a {kind.__name__}")
    by_name, cores = dict(zip(names, nodes)), list[ChargedArray]()
    for number, site in enumerate(site_legs(require_charges(charges, tree), tree)):
        node = by_name[tree.names[number]]
        core = _read_core(node, (site, site.dual)[:legs], decode)
        stored = [tree.node(names[k]) for k in node["neighbours"]]
        if sorted(stored) != sorted(tree.neighbours[number]) or core.ndim != legs + len(stored):
            raise ValueError("the neighbours of the nodes do not match each other")
        order = (legs + stored.index(other) for other in tree.neighbours[number])
        core = join_axes(core.transpose(*range(legs), *order), [legs, *[1] * len(stored)], [0])
        parent = tree.parents[number]
        if number and core.legs[1] is not cores[parent].legs[tree.axis(parent, number)].dual:
            raise ValueError("the two ends of a bond do not have opposite charges")
        cores.append(core)
    return TreeData(kind, tree, cores, charges).tensor()


def _read_core(
    node: dict[str, Any], site: tuple[Leg, ...], decode: Callable[[Any], Any]
) -> ChargedArray:
    modulo, data = site[0].modulo, as_array(decode(node["data"]), "a core")
    legs = site + tuple(
        Leg.of(modulo, [(_charge(q, modulo), as_count(n, "a sector")) for q, n in bond])
        for bond in node["bonds"]
    )
    most = _SPARE_COMBINATIONS + _COMBINATIONS_PER_ENTRY * data.size
    if math.prod(len(a.sizes) for a in legs) > most or math.prod(a.size for a in legs) >= 2**62:
        raise ValueError("a core claims more sectors than its data can fill")
    layout = Layout(modulo, legs[:-1], legs[-1:], _charge(node["total"], modulo))
    if data.shape != (layout.size,):
        raise ValueError(f"a core has {data.size} entries, but its charges allow {layout.size}")
    core, start = ChargedArray(np.empty_like(data), layout), 0
    for _, block in core.blocks():
        block[...] = data[start : start + block.size].reshape(block.shape)
        start += block.size
    return core


def _charge(values: Any, modulo: Modulo) -> Charge:
    if len(values) != len(modulo) or any(type(value) is not int for value in values):
        raise ValueError(f"a charge must be {len(modulo)} integers")
    return add(modulo, neutral(modulo), tuple(values))
