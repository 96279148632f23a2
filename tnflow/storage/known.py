"""What a tensor knows beyond its entries: its fermions, and that it stands for a Hermitian one."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from tnflow.tensors.base import TreeTensor, data_of
from tnflow.tensors.data import TreeData
from tnflow.tensors.kinds import SiteKinds
from tnflow.tensors.tree import Tree


def known_of(x: TreeData) -> dict[str, Any] | None:
    """Return the field ``known`` of a record, unless it would change no value."""
    (parities, order), names = x.tree.kinds, x.tree.names
    if not (x.counts_as_hermitian or order or any(map(any, parities.values()))):
        return None
    return {
        "parities": {names[node]: parity for node, parity in parities.items()},
        "order": [names[node] for node in order],
        "hermitian": x.counts_as_hermitian,
    }


def knowing(
    x: TreeTensor, parities: Mapping[Hashable, Any], order: Sequence[Hashable], hermitian: bool
) -> TreeTensor:
    """Return `x` with just this knowledge, which is checked."""
    data = data_of(x)
    tree = with_known_kinds(data.tree, parities, order)
    plain = TreeData(data.kind, tree, data.stored, data.charges, data.patterns)
    return plain.as_hermitian(bool(hermitian)).tensor()


def with_known_kinds(
    tree: Tree, parities: Mapping[Hashable, Any], order: Sequence[Hashable]
) -> Tree:
    """Return `tree` with just these kinds of sites, which are checked."""
    kinds = SiteKinds(
        {tree.site(name): tuple(parity) for name, parity in parities.items()},
        tuple(map(tree.site, order)),
    )
    if sorted(kinds.order) not in ([], sorted(tree.sites)) or any(
        len(parity) != tree.sizes[node] or not {*parity} <= {0, 1}
        for node, parity in kinds.parities.items()
    ):
        raise ValueError("the fermions of a tensor do not fit its sites")
    return tree.with_kinds(kinds)
