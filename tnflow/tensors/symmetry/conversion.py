"""Give charges to a state or an operator, and let tensors with and without them meet."""

import contextlib
import math
from typing import Any

from tnflow.runtime import threads
from tnflow.tensors.data import TreeData
from tnflow.tensors.measure import norms
from tnflow.tensors.symmetry.blocking import (
    STRAY,
    MixedCharges,
    Sites,
    operator_in_sectors,
    state_in_sectors,
)
from tnflow.tensors.symmetry.charges import Charges, as_public, require_charges, site_legs
from tnflow.tensors.symmetry.elimination import NEGLIGIBLE

WITHOUT = "call without_charges() first"


def with_charges(x: TreeData, charges: Charges, name: str) -> TreeData:
    """Return `x`, which must have a definite charge, in blocks; `name` is for the errors."""
    try:
        return in_sectors(x, charges, STRAY)
    except MixedCharges as cause:
        if x.legs == 1:
            raise ValueError(
                f"{name} has no definite charge: {cause}. Project it onto one sector, or keep all "
                "tensors without_charges()"
            ) from None
        raise ValueError(
            f"{name} breaks the symmetry, so it has no definite charge: {cause}. Use "
            "tn.Charges.find on the sum of all operators, or take the state without_charges()"
        ) from None


@threads.managed()
def in_sectors(x: TreeData, charges: Charges, tol: float, as_state: bool = False) -> TreeData:
    """Return `x` in blocks, or raise `MixedCharges` if its stray parts exceed `tol`.

    With `as_state`, an operator is judged like a state: by the Frobenius norm, down to rounding.
    """
    if x.charges == require_charges(charges, x.tree):
        return x
    x, sites = x.dense, Sites(x.tree, site_legs(charges, x.tree), x.legs)
    if (cores := sites.blocked(x.cores)) is not None:
        return TreeData(x.kind, x.tree, cores, charges)
    split = (_split_by_svd if as_state or x.legs == 1 else _split_operator)(x, sites, tol)
    return in_sectors(split, charges, tol)


def _split_by_svd(x: TreeData, sites: Sites, tol: float) -> TreeData:
    state, error = state_in_sectors(sites, x.frame())
    if error > tol:
        raise MixedCharges(f"choosing one would make a relative error of {error:.1e}")
    return TreeData(x.kind, x.tree, state.plain_cores(evenly=x.legs == 2))


def _split_operator(x: TreeData, sites: Sites, tol: float) -> TreeData:
    """Prefer elimination, which keeps identities, zeros and terms that act on few states.

    It takes every channel seriously, also the weak and inexact ones that rounding leaves. The SVD
    weighs those rightly, but is blind to terms of low rank, so matrix elements have to confirm it.
    """

    def confirmed(split: TreeData) -> TreeData:
        allowed = 10 * max(tol, NEGLIGIBLE)
        if norms.log_distance(x, split) > norms.log_size(x) + math.log(allowed):
            raise MixedCharges("a term that spans many sites does not keep a definite charge")
        return split

    try:
        return confirmed(TreeData(x.kind, x.tree, operator_in_sectors(sites, x.cores, tol)))
    except MixedCharges:
        with contextlib.suppress(MixedCharges):
            return confirmed(_split_by_svd(x, sites, tol))
        raise  # the first cause, which names a term


def like(x: TreeData, other: TreeData, name: str) -> TreeData:
    """Return `x` with the charges of `other`, or without any if that has none."""
    charges = other.charges
    if charges is None:
        return x.dense
    if x.charges == charges:
        return x
    return x.remembered(lambda x: with_charges(x, charges, name), key=charges)


def conserving(operator: TreeData, unknown: TreeData, name: str) -> TreeData:
    """Return the operator of an equation like its `unknown`, whose charge it must not change."""
    operator = like(operator, unknown, name)
    if operator.charges is not None and any(operator.total) and operator.canonical.cores[0].any():
        raise ValueError(
            f"{name} breaks the symmetry: each of its terms changes the charge by "
            f"{charge_of(operator)}. Take the state without_charges()"
        )
    return operator


def in_common(first: TreeData, second: TreeData) -> tuple[TreeData, TreeData]:
    """Return two tensors with the same charges, if either has any."""
    if first.charges is None:
        return like(first, second, "the first operand"), second
    return first, like(second, first, "the second operand")


def require_dense(x: TreeData, what: str) -> TreeData:
    """Return `x`, which must have no charges since `what` cannot keep them."""
    if x.charges is not None:
        raise ValueError(f"{what} cannot keep charges; {WITHOUT}")
    return x


def charge_of(x: TreeData) -> Any:
    """Return the total charge as users write it, or None."""
    return None if x.charges is None else as_public(x.charges, x.total)
