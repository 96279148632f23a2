"""Find the charges that a problem conserves, and give them to its start."""

import contextlib
import math

from tnflow.arrays.scaling import ROUNDING
from tnflow.equations.kinds import InitialValueProblem
from tnflow.tensors.base import TreeTensor, data_of
from tnflow.tensors.symmetry.blocking import MixedCharges
from tnflow.tensors.symmetry.charges import from_nodes
from tnflow.tensors.symmetry.conserved import shared_charges
from tnflow.tensors.symmetry.conversion import in_sectors

# The relative part of the start that rounding on one node may have put into other sectors.
_STRAY = 4 * ROUNDING


def with_found_charges(problem: InitialValueProblem) -> TreeTensor | None:
    """Return the start with all charges that the equation conserves and that it has a total of.

    These may be combinations: a start with 0 or 2 particles keeps their parity. Nothing above
    rounding is dropped, but directions of weight zero are, such as those of `pad`.

    The result is None if there are no such charges, if the start has some already, if the equation
    does not consist of operators alone, or if a site is sparse.
    """
    start, operators = problem.like, [data_of(operator) for operator, _ in problem.generators]
    if start.charges is not None or not operators or any(x.patterns for x in (start, *operators)):
        return None
    tree, is_tree, tried = start.tree, isinstance(problem.y0.dims, dict), []
    for by_node, modulo in shared_charges(tree, (a.dense.cores for a in operators), start.cores):
        if not modulo:
            return None
        if (charges := from_nodes(tree, by_node, modulo, is_tree)) in tried:
            continue
        tried.append(charges)
        with contextlib.suppress(MixedCharges):
            found = in_sectors(start, charges, _STRAY * math.sqrt(len(tree)), as_state=True)
            result = found.as_hermitian(start.counts_as_hermitian).tensor()
            return result if _can_run(problem, result) else None
    return None


def _can_run(problem: InitialValueProblem, start: TreeTensor) -> bool:
    """Tell whether the equation takes the charges. Its operators remember their blocks."""
    try:
        charged = InitialValueProblem(problem.equation, start)
        charged.new_flow()
        charged.try_kicks()
    except ValueError:
        return False
    return True
