"""The records of what lies on graphs and on infinite chains, as docs/file-format.md has them."""

import math
from collections.abc import Callable
from typing import Any

import networkx as nx
import numpy as np

from tnflow.arrays.cores import opposite, spaces
from tnflow.graphs.data import GraphData
from tnflow.graphs.gauge import Gauged
from tnflow.graphs.lattice import Lattice, edge_of
from tnflow.graphs.operator import GraphOperator, named_terms
from tnflow.graphs.state import GraphState
from tnflow.graphs.sums import shape_of, written_terms
from tnflow.infinite.cell import Cell
from tnflow.infinite.charges import as_given, neutralised
from tnflow.infinite.data import CellData
from tnflow.infinite.operator import InfiniteMPO
from tnflow.infinite.state import InfiniteMPS
from tnflow.runtime.checks import as_array
from tnflow.storage.charged import core_records, read_cores
from tnflow.storage.known import with_known_kinds
from tnflow.tensors.base import data_of
from tnflow.tensors.symmetry.charges import Charges, require_charges, site_legs
from tnflow.tensors.tree import Tree


def _of_lattice(x: Any) -> dict[str, Any]:
    return {"dims": x.dims, "edges": shape_of(x).named_edges}


def _graph(dims: Any, edges: Any) -> nx.Graph:
    graph = nx.empty_graph(dims)
    graph.add_edges_from(edges)
    return graph


def _of_graph_operator(h: Any) -> dict[str, Any]:
    return _of_lattice(h) | {"terms": named_terms(h), "parity": written_terms(h)[1]}


def _graph_operator(dims: Any, edges: Any, terms: Any, parity: Any) -> GraphOperator:
    return GraphOperator.from_terms(_graph(dims, edges), terms, dims, parity=parity)


def _of_graph_state(y: Any) -> dict[str, Any]:
    cores, weights, log_scale = data_of(y).gauged
    fields = {"cores": cores, "weights": [weights[edge] for edge in shape_of(y).edges]}
    return _of_lattice(y) | {"log_scale": log_scale} | fields


def _graph_state(dims: Any, edges: Any, log_scale: float, cores: Any, weights: Any) -> GraphState:
    lattice, cores = Lattice(_graph(dims, edges), dims), [as_array(x, "a core") for x in cores]
    weights = dict(zip(lattice.edges, map(_weights, weights), strict=True))
    shapes = [
        (size, *(weights[edge_of(node, other)].size for other in others))
        for node, (size, others) in enumerate(zip(lattice.sizes, lattice.neighbours))
    ]
    if [core.shape for core in cores] != shapes or not math.isfinite(log_scale):
        raise ValueError("the cores, the weights and the scale of a GraphState do not fit")
    return GraphData(GraphState, lattice, Gauged(cores, weights, log_scale)).tensor()


def _weights(stored: Any) -> np.ndarray:
    weights = as_array(stored, "weights")
    if weights.ndim != 1 or weights.dtype != float or not np.all(weights > 0):
        raise ValueError("the weights of a bond must be positive numbers")
    return weights


def _of_cell(x: Any) -> dict[str, Any]:
    parities, order = shape_of(x).chain.kinds
    return {"dims": [*x.dims], "parities": dict(parities), "order": [*order]}


def _cell(dims: Any, parities: Any, order: Any) -> Cell:
    return Cell(with_known_kinds(Tree.chain(dims), parities, order))


def _of_infinite_operator(h: Any) -> dict[str, Any]:
    return _of_cell(h) | {"terms": written_terms(h)[0]}


def _infinite_operator(terms: Any, **sites: Any) -> InfiniteMPO:
    return InfiniteMPO(
        _cell(**sites), written_terms(InfiniteMPO.from_terms(terms, sites["dims"]))[0]
    )


def _of_infinite_state(y: Any) -> dict[str, Any]:
    x: Any = data_of(y)
    return _of_cell(y) | {
        "charges": y.charges and (y.charges.values, y.charges.modulo),
        "cores": core_records(as_given(x), 1) if y.charges else x.gauged.cores,
        "weights": [*x.gauged.weights.values()],
    }


def _infinite_state(charges: Any, cores: Any, weights: Any, **sites: Any) -> InfiniteMPS:
    cell, weights = _cell(**sites), [*map(_weights, weights)]
    if charges:
        charges = require_charges(Charges(charges[0], modulo=charges[1]), cell.chain)
        legs = site_legs(charges, cell.chain) * 2
        cores = [*map(neutralised, read_cores(cores, legs, 1, lambda data: data))]
    else:
        cores = [as_array(core, "a core") for core in cores]
    shapes = [*zip(cell.sizes, map(len, weights), map(len, weights[1:] + weights[:1]))]
    if (
        len(weights) not in (len(cell), len(cell.sizes))
        or [core.shape for core in cores] != shapes
        or any(spaces(a)[2] != opposite(spaces(b)[1]) for a, b in zip(cores[-1:] + cores, cores))
    ):
        raise ValueError("the cores and the weights of an InfiniteMPS do not fit")
    y = Gauged(cores, {(k - 1, k): values for k, values in enumerate(weights)})
    return CellData(InfiniteMPS, cell, y, charges).tensor()


# For each type of record: the class, what gives its fields, and what checks and undoes that.
RECORDS: dict[str, tuple[type, Callable[[Any], dict[str, Any]], Callable[..., Any]]] = {
    "GraphState": (GraphState, _of_graph_state, _graph_state),
    "GraphOperator": (GraphOperator, _of_graph_operator, _graph_operator),
    "InfiniteMPS": (InfiniteMPS, _of_infinite_state, _infinite_state),
    "InfiniteMPO": (InfiniteMPO, _of_infinite_operator, _infinite_operator),
}
