"""Bookkeeping on named tensors: which nodes carry an index, and how to keep labels apart."""

import itertools
from collections.abc import Collection, Container, Hashable, Iterable, Mapping
from typing import Any

from tnflow.network.tensor import Tensor, as_tensor

Tensors = dict[Hashable, Tensor]
# For each index, in order of appearance, the node of each axis that it labels.
Carriers = dict[Hashable, list[Hashable]]


def checked(tensors: Any) -> Tensors:
    """Return a new dict of the named tensors, after checking that they fit together."""
    if not isinstance(tensors, Mapping):
        raise TypeError(f"tensors must be a dict {{name: Tensor}}, not {type(tensors).__name__}")
    if not tensors:
        raise ValueError("tensors is empty; a network needs at least one tensor")
    first_use: dict[Hashable, tuple[Hashable, int]] = {}
    for name, tensor in tensors.items():
        if name is None:
            raise ValueError("None cannot name a node; use any other hashable value")
        if not isinstance(tensor, Tensor):
            raise TypeError(
                f"node {name!r} must be a Tensor(data, indices), not {type(tensor).__name__}"
            )
        for index, size in zip(tensor.indices, tensor.shape):
            other, other_size = first_use.setdefault(index, (name, size))
            if size != other_size:
                raise ValueError(
                    f"index {index!r} has size {other_size} on node {other!r} but {size} on node "
                    f"{name!r}; give it one size, or two labels"
                )
    return dict(tensors)


def carriers(tensors: Mapping[Hashable, Tensor]) -> Carriers:
    """Return the nodes that carry each index."""
    nodes: Carriers = {}
    for name, tensor in tensors.items():
        for index in tensor.indices:
            nodes.setdefault(index, []).append(name)
    return nodes


def unused(label: Hashable, taken: Container[Hashable]) -> Hashable:
    """Return the first of ``(label, 1)``, ``(label, 2)``, ... that is not taken."""
    return next((label, k) for k in itertools.count(1) if (label, k) not in taken)


def relabelled(
    tensors: Mapping[Hashable, Tensor],
    indices: Mapping[Hashable, Hashable],
    nodes: Mapping[Hashable, Hashable],
) -> Tensors:
    """Return the tensors with the given indices and nodes under their new labels."""
    return {
        nodes.get(name, name): as_tensor(tensor.data, (indices.get(i, i) for i in tensor.indices))
        for name, tensor in tensors.items()
    }


def checked_renaming(renaming: Any, labels: Collection[Hashable], kind: str) -> dict[Any, Any]:
    """Return ``{old: new}`` after checking that each old label exists and that none collide."""
    if renaming is None:
        return {}
    if not isinstance(renaming, Mapping):
        raise TypeError(f"rename takes a dict {{old: new}}, not {type(renaming).__name__}")
    taken = {label for label in labels if label not in renaming}
    for old, new in renaming.items():
        if old not in labels:
            raise ValueError(f"the network has no {kind} {old!r} to rename")
        if new in taken:
            raise ValueError(f"{kind} {old!r} cannot become {new!r}, which is in use")
        taken.add(new)
    return dict(renaming)


def joined(left: Mapping[Hashable, Tensor], right: Mapping[Hashable, Tensor]) -> Tensors:
    """Return all tensors, with only the indices that are open on both sides in common."""
    ours, theirs = carriers(left), carriers(right)
    taken = ours.keys() | theirs.keys()

    def aside(labels: Iterable[Hashable], taken: Container[Hashable]) -> dict[Hashable, Hashable]:
        return {label: unused(label, taken) for label in labels}

    # An open index always keeps its label; of two inner ones, the right one gives way.
    common = ours.keys() & theirs.keys()
    left_indices = aside((i for i in common if len(ours[i]) > 1 and len(theirs[i]) == 1), taken)
    right_indices = aside((i for i in common if len(theirs[i]) > 1), taken)
    right_nodes = aside(left.keys() & right.keys(), left.keys() | right.keys())
    if left_indices:
        left = relabelled(left, left_indices, {})
    return {**left, **relabelled(right, right_indices, right_nodes)}
