"""Convert chains and general networks to and from quimb."""

import math
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from tnflow.arrays.scaling import split_exponent
from tnflow.network import labels
from tnflow.network.network import Network
from tnflow.network.tensor import Tensor
from tnflow.runtime.checks import as_array, as_scalar
from tnflow.runtime.optional import require
from tnflow.tensors.canonical.gauge import unscaled
from tnflow.tensors.operator import MPO
from tnflow.tensors.state import MPS


def from_quimb(x: Any) -> Network:
    """Return a tensor network of quimb, with its ``exponent`` multiplied in.

    Parameters
    ----------
    x : quimb.tensor.TensorNetwork
        A ``MatrixProductState`` gives an `MPS`, and a ``MatrixProductOperator`` an `MPO`. If it is
        cyclic, the closing bond is led back through the chain, which multiplies the ranks by its
        size. Any other network gives a `Network` with the same indices. Its nodes are named by
        tags if each tensor has one to itself, and else numbered.

    Returns
    -------
    MPS, MPO or Network
    """
    qtn = require("quimb.tensor", "quimb", "from_quimb")
    if not isinstance(x, qtn.TensorNetwork):
        raise TypeError(f"x must be a TensorNetwork of quimb, not {type(x).__name__}")
    if isinstance(x, qtn.MatrixProductState):
        return MPS(_read_chain(x, [[x.site_ind(site)] for site in range(x.L)]))
    if isinstance(x, qtn.MatrixProductOperator):
        return MPO(_read_chain(x, [[x.upper_ind(site), x.lower_ind(site)] for site in range(x.L)]))
    unique_tags = [[tag for tag in t.tags if len(x.tag_map[tag]) == 1] for t in x.tensors]
    names = [tags[0] for tags in unique_tags] if all(unique_tags) else range(len(unique_tags))
    arrays = [as_array(t.data, f"tensor {name!r} of x") for name, t in zip(names, x.tensors)]
    tensors = map(Tensor, _scaled(arrays, x.exponent), (t.inds for t in x.tensors))
    return Network(dict(zip(names, tensors)))


def to_quimb(x: Network) -> Any:
    """Return a copy of a network as a tensor network of quimb.

    Parameters
    ----------
    x : Network
        An `MPS` gives a ``MatrixProductState``, and an `MPO` a ``MatrixProductOperator``. Any other
        network, also a tree, gives a ``TensorNetwork`` with the names of the nodes as tags. A name
        or index becomes its ``str``, with primes added if that is taken.

    Returns
    -------
    quimb.tensor.TensorNetwork
    """
    qtn = require("quimb.tensor", "quimb", "to_quimb")
    if not isinstance(x, Network):
        raise TypeError(f"x must be a state, an operator or a Network, not {type(x).__name__}")
    if isinstance(x, MPS | MPO):
        arrays = [np.moveaxis(core, -1, 1) for core in x.cores]
        arrays[-1] = arrays[-1][:, 0]
        arrays[0] = arrays[0][0]
        kind = qtn.MatrixProductState if isinstance(x, MPS) else qtn.MatrixProductOperator
        return kind(arrays)
    tags, indices = _as_strings(x.tensors), _as_strings(labels.carriers(x.tensors))
    return qtn.TensorNetwork(
        [
            qtn.Tensor(tensor.data.copy(), [indices[i] for i in tensor.indices], [tags[name]])
            for name, tensor in x.tensors.items()
        ]
    )


def _read_chain(x: Any, sites: list[list[str]]) -> list[np.ndarray]:
    """Return the cores, whose axes are found from the names of the indices."""
    found = [[x.tensor_map[i] for i in x.tag_map.get(x.site_tag(at), ())] for at in range(x.L)]
    if any(len(tensors) != 1 for tensors in found) or x.num_tensors != x.L:
        raise ValueError(
            "x must have exactly one tensor on each site; contract or fill in its sites, or "
            "convert the plain quimb.tensor.TensorNetwork(x)"
        )
    chain = [tensor for (tensor,) in found]
    bonds = [[], *([i for i in a.inds if i in b.inds] for a, b in zip(chain, chain[1:])), []]
    closing = [i for i in chain[0].inds if i in chain[-1].inds] if x.L > 2 else []
    loop, cores = math.prod(map(x.ind_size, closing)), []
    for at, (tensor, site) in enumerate(zip(chain, sites)):
        is_end = at in (0, x.L - 1)
        groups = [bonds[at], closing if is_end else [], *([i] for i in site), bonds[at + 1]]
        indices = [index for group in groups for index in group]
        if sorted(indices) != sorted(tensor.inds):
            raise ValueError(
                f"site {at} of x has the indices {tensor.inds}, but a chain would have {indices}; "
                "convert the plain quimb.tensor.TensorNetwork(x)"
            )
        core = as_array(tensor.transpose(*indices).data, f"site {at} of x")
        core = core.reshape([math.prod(map(x.ind_size, group)) for group in groups])
        # Each inner bond is fused with the closing one, which inner sites merely pass on.
        if at == 0:
            core = np.moveaxis(core, 1, -1)
        elif not is_end:
            core = np.einsum("l...r,ab->la...rb", core[:, 0], np.eye(loop))
        left = len(core) * (loop if at else 1)
        cores.append(core.reshape(left, *map(x.ind_size, site), -1))
    return _scaled(cores, x.exponent)


def _scaled(arrays: list[np.ndarray], exponent: Any) -> list[np.ndarray]:
    """Multiply ``10**exponent``, which need not fit in a float, into the arrays."""
    if not exponent:
        return arrays
    whole, fraction = divmod(as_scalar(exponent, "the exponent of x").real * math.log2(10), 1)
    (first, power), *others = map(split_exponent, arrays)
    return unscaled([(first * 2**fraction, power + int(whole)), *others])


def _as_strings(names: Iterable[Hashable]) -> dict[Hashable, str]:
    """Return a distinct string for each name; strings stay as they are."""
    strings: dict[Hashable, str] = {}
    taken = set()
    for name in sorted(names, key=lambda name: not isinstance(name, str)):
        string = str(name)
        while string in taken:
            string += "'"
        taken.add(string)
        strings[name] = string
    return strings
