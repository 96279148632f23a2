"""The records of states and operators on graphs, as docs/file-format.md defines them."""

import math
from typing import Any

import networkx as nx
import numpy as np

from tnflow.graphs.data import GraphData
from tnflow.graphs.gauge import Gauged
from tnflow.graphs.lattice import Lattice, edge_of
from tnflow.graphs.operator import GraphOperator, lattice_under, named_terms, parity_of
from tnflow.graphs.state import GraphState
from tnflow.runtime.checks import as_array
from tnflow.tensors.base import data_of


def fields_of(x: Any) -> dict[str, Any]:
    """Return the fields of a `GraphState` or a `GraphOperator`."""
    if isinstance(x, GraphOperator):
        fields = {"terms": named_terms(x), "parity": parity_of(x)}
        return {"dims": x.dims, "edges": lattice_under(x).named_edges} | fields
    data: Any = data_of(x)
    cores, weights, log_scale = data.gauged
    fields = {"cores": cores, "weights": [weights[edge] for edge in data.tree.edges]}
    return {"dims": x.dims, "edges": data.tree.named_edges, "log_scale": log_scale} | fields


def from_fields(kind: str, dims: Any, edges: Any, **fields: Any) -> Any:
    """Undo `fields_of`, and check the result."""
    graph = nx.empty_graph(dims)
    graph.add_edges_from(edges)
    if kind == "GraphOperator":
        return GraphOperator.from_terms(graph, dims=dims, **fields)
    lattice, cores = Lattice(graph, dims), [as_array(core, "a core") for core in fields["cores"]]
    weights = {
        e: as_array(w, "weights") for e, w in zip(lattice.edges, fields["weights"], strict=True)
    }
    shapes = [
        (size, *(weights[edge_of(node, other)].size for other in others))
        for node, (size, others) in enumerate(zip(lattice.sizes, lattice.neighbours))
    ]
    are_weights = all(w.ndim == 1 and w.dtype == float and np.all(w > 0) for w in weights.values())
    if (
        [core.shape for core in cores] != shapes
        or not are_weights
        or not math.isfinite(fields["log_scale"])
    ):
        raise ValueError("the cores, the weights and the scale of a GraphState do not fit")
    return GraphData(GraphState, lattice, Gauged(cores, weights, fields["log_scale"])).tensor()
