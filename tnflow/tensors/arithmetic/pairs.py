"""The sum and the inner product of two tensors, which may differ in charges and in patterns."""

from tnflow.arrays.cores import direct_sum
from tnflow.tensors.arithmetic import sparse_sites
from tnflow.tensors.arithmetic.inwards import as_number, overlap
from tnflow.tensors.data import TreeData
from tnflow.tensors.symmetry import conversion
from tnflow.tensors.symmetry.blocking import standard_labels


def added(x: TreeData, y: TreeData) -> TreeData:
    """Return the sum, whose ranks are the sums of theirs. A zero term may have any charge."""
    x, y = sparse_sites.aligned(*conversion.in_common(x, y))
    tree, cores = x.tree.informed_by(y.tree), [x.stored, y.stored]
    if x.charges is not None:
        if x.total != y.total:
            nonzero = [data for data in (x, y) if data.canonical.cores[0].any()] or [x]
            if len(nonzero) == 1:
                return TreeData(x.kind, tree, nonzero[0].cores, x.charges)
            first, second = map(conversion.charge_of, (x, y))
            raise ValueError(
                f"a sum of the charges {first} and {second} has no definite charge; "
                f"{conversion.WITHOUT}"
            )
        cores = [standard_labels(x.tree, summand) for summand in cores]
    return TreeData(x.kind, tree, map(direct_sum, *cores), x.charges, x.patterns)


def inner(bra: TreeData, ket: TreeData) -> float | complex:
    """Return the inner product, in which `bra` is conjugated."""
    if bra.charges != ket.charges:
        bra, ket = bra.dense, ket.dense
    bra, ket = sparse_sites.aligned(bra, ket)
    return as_number(overlap(bra.tree, [[core.conj() for core in bra.stored], ket.stored], "ss"))
