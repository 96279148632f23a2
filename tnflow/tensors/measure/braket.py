"""Inner products and matrix elements as networks."""

from collections.abc import Hashable
from typing import Any

from tnflow.network.network import Network
from tnflow.network.tensor import Tensor, as_tensor
from tnflow.tensors.base import TreeTensor, data_of, require_tree_tensor
from tnflow.tensors.labels import site_labels
from tnflow.tensors.operator import require_operator


def braket(x: TreeTensor, *operators_then_y: Any) -> Network:
    """Return the network of ``<x|y>``, ``<x|a|y>``, ``<x|a b|y>`` and so on, not contracted.

    ::

        x* - x* - x*      nodes ("bra", node)
        |    |    |
        a -- a -- a       nodes (0, node), and (1, node) for the next operator
        |    |    |
        y -- y -- y       nodes ("ket", node)

    Parameters
    ----------
    x : state or operator
        It is conjugated. If `x` and `y` are operators, the value is the trace of ``x.H @ a @ y``.
    *operators_then_y
        Any number of operators, and last a tensor of the kind of `x`. All have the same sites, but
        they may lie on different trees.

    Returns
    -------
    Network
        Without open indices. Unlike `expect`, its value is not divided by a norm.

    Examples
    --------
    >>> x = tn.MPS.product([[1, 0]] * 4)
    >>> float(tn.braket(x, tn.models.ising(4), x).contract())
    -3.0
    """
    if not operators_then_y:
        raise TypeError("braket needs a ket as its last argument, as in braket(x, h, x)")
    *operators, y = operators_then_y
    bra, ket = data_of(require_tree_tensor(x, "x")), data_of(require_tree_tensor(y, "y"))
    if bra.legs != ket.legs:
        raise TypeError(
            "x and y must both be states or both be operators; the ket comes last, "
            "as in braket(x, h, x)"
        )
    layers: dict[Hashable, TreeTensor] = {"bra": x.conj()}
    layers |= {k: require_operator(a, f"operator {k}") for k, a in enumerate(operators)}
    layers["ket"] = y
    tensors: dict[Hashable, Tensor] = {}
    for depth, (layer, tensor) in enumerate(layers.items()):
        data = data_of(tensor)
        if data.tree.dims != bra.tree.dims:
            bra.tree.require_same(data.tree, "x and " + ("y" if tensor is y else "an operator"))
        # The site index between two layers is numbered by the upper one.
        joints = (max(depth - 1, 0), "trace" if layer in ("bra", "ket") else depth)
        sites = {
            label: ("site", joint, site)
            for site in data.tree.dims
            for label, joint in zip(site_labels(site, data.legs), joints)
        }
        for node, piece in tensor.tensors.items():
            indices = (sites.get(index) or (layer, index) for index in piece.indices)
            tensors[layer, node] = as_tensor(piece.data, indices)
    return Network(tensors)
