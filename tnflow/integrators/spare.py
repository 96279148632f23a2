"""The directions that error control keeps although its tolerance does not ask for them.

An equation may amplify a component of any size, and a rare event is nothing but one. So up to its
*least rank*, a bond takes every direction that is offered and loses only rounding noise.
"""

from tnflow.tensors.data import TreeData

# Up to this rank and so many entries in a core, a step costs little more than its overhead.
CHEAP_RANK, _CHEAP_ENTRIES = 8, 2048
# Even a large site gets this rank, on up to so many bonds. More bonds share the product of those.
_SMALL_RANK, _FEW_BONDS = 4, 3


def cheap_ranks(like: TreeData) -> list[int]:
    """Return for each node the least rank of the bond to its parent."""
    tree, cheap = like.tree, []
    for size, others in zip(tree.sizes, tree.neighbours):
        bonds = len(others) or 1
        room = max(_CHEAP_ENTRIES / size**like.legs, _SMALL_RANK ** min(bonds, _FEW_BONDS))
        cheap.append(min(int(room ** (1 / bonds) + 1e-9), CHEAP_RANK))
    ends = zip(cheap[1:], tree.parents[1:])
    return like.capacities([1, *(min(below, cheap[parent]) for below, parent in ends)])
