"""The jumps of a master equation, with the signs that fermions give them."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from tnflow.runtime.checks import as_positive, as_scalar
from tnflow.tensors.arithmetic.superoperators import between, from_left, from_right
from tnflow.tensors.arithmetic.vectorised import squared
from tnflow.tensors.base import data_of
from tnflow.tensors.build.factors import read_factors
from tnflow.tensors.build.fermions import Product, Statistics
from tnflow.tensors.data import TreeData
from tnflow.tensors.operator import TreeOperator, operator_from_terms
from tnflow.tensors.symmetry import grading
from tnflow.tensors.tree import Tree

_REMEDY = "Build h with from_terms(..., parity=[site.parity, ...]), with an entry for each site"


class Jump(NamedTuple):
    """L as an operator or a Kronecker product, and whether it is odd in the fermions."""

    rate: Any
    action: TreeOperator | Product
    is_odd: bool


def read_jumps(tree: Tree, jumps: Any) -> tuple[Tree, list[Jump]]:
    """Return `tree` with the kinds of sites that the jumps show, and the jumps checked."""
    if isinstance(jumps, Mapping) or not isinstance(jumps, Iterable):
        raise TypeError("jumps must be a list of pairs (rate, {site: matrix, ...})")
    read, factors = list[tuple[str, Any, Any]](), []
    jump: Any
    for position, item in enumerate(jumps):
        what = f"jump {position}"
        is_pair = isinstance(item, tuple | list) and len(item) == 2
        if not is_pair or not isinstance(item[1], Mapping | TreeOperator):
            raise TypeError(f"{what} must be a pair (rate, {{site: matrix, ...}} or operator)")
        rate, jump = item
        if callable(rate):
            rate = functools.partial(_real_rate, rate, what)
        else:
            rate = as_positive(rate, f"the rate of {what}", or_zero=True)
        if isinstance(jump, TreeOperator):
            tree.require_same(data_of(jump).tree, f"h and {what}")
            tree, jump = tree.informed_by(data_of(jump).tree), jump.copy()
        else:
            jump = read_factors(tree, jump, what)
            factors += jump
        read.append((what, rate, jump))
    statistics, found = Statistics(tree, None, factors, _REMEDY), []
    for what, rate, jump in read:
        if isinstance(jump, TreeOperator):
            # Without strings, it is one of spins or hard-core bosons.
            has_strings = bool(data_of(jump).tree.kinds.order)
            is_odd = has_strings and grading.is_odd(data_of(jump), statistics.tree)
            found.append(Jump(rate, jump, is_odd))
        else:
            products = [*statistics.kronecker_products(jump, what)]
            action = products[0] if len(products) == 1 else _operator(tree, products)
            is_odd = len(products) == 1 and sum(factor.is_odd for factor in jump) % 2 == 1
            found.append(Jump(rate, action, is_odd))
    return statistics.tree, found


def graded(jumps: Sequence[Jump], rho: TreeData) -> Sequence[Jump]:
    """Return the jumps that act on `rho` by the usual formula.

    The total parity P in front of an odd L gives ``L rho L^H`` its minus sign on the odd part of
    rho, and changes nothing else. It acts on all sites, so it is left out if there is no odd part.
    """
    if not any(jump.is_odd for jump in jumps) or grading.is_even(rho, rho.tree):
        return jumps
    return with_parities(jumps, rho.tree)


def with_parities(jumps: Sequence[Jump], tree: Tree) -> list[Jump]:
    """Return the jumps with P in front of the odd ones."""
    return [_with_parity(jump, tree, f"jump {k}") for k, jump in enumerate(jumps)]


def dissipators(tree: Tree, jumps: Sequence[Jump]) -> list[Any]:
    """Return the terms of the jumps as `Linear` takes them. Constant products share an operator."""
    pairs, constant, others = squared(tree), [], []
    for rate, jump, _ in jumps:
        if isinstance(jump, TreeOperator):
            decay = -0.5 * (jump.H @ jump)
            gain = from_left(jump) @ from_right(jump)
            others.append((gain + from_left(decay) + from_right(decay), rate))
            continue
        factors = {tree.names[node]: matrix for node, matrix in jump.items()}
        decays = {site: matrix.conj().T @ matrix for site, matrix in factors.items()}
        terms = [
            (1, between(factors, factors)),
            (-0.5, between(decays, {})),
            (-0.5, between({}, decays)),
        ]
        if callable(rate):
            others.append((operator_from_terms(pairs, terms), rate))
        else:
            constant += [(rate * weight, product) for weight, product in terms]
    return [operator_from_terms(pairs, constant), *others] if constant else others


def _with_parity(jump: Jump, tree: Tree, what: str) -> Jump:
    if not jump.is_odd:
        return jump
    action, signs = jump.action, grading.signs_of(tree)
    if unknown := grading.unknown_sites(tree):
        raise ValueError(
            f"the sign of {what} depends on the parity of the start, and nothing tells whether "
            f"site {tree.names[unknown[0]]!r} holds fermions. {_REMEDY}"
        )
    if not isinstance(action, TreeOperator):
        signed = {
            node: sign @ action[node] if node in action else sign for node, sign in signs.items()
        }
        return jump._replace(action=action | signed)
    if len(signs) == 1 and tree.sizes[min(signs)] > 2:
        raise ValueError(
            f"the start has an odd part, and on a single fermionic site the operator of {what} "
            "does not show whether it includes the total parity. Pass it as {site: matrix}, "
            "without that parity"
        )
    if grading.has_total_parity(data_of(action), tree):
        return jump
    return jump._replace(action=_operator(tree, [signs]) @ action)


def _operator(tree: Tree, products: list[Product]) -> TreeOperator:
    terms = [(1.0, {tree.names[node]: m for node, m in product.items()}) for product in products]
    return operator_from_terms(tree, terms)


def _real_rate(f: Callable[[float], float], what: str, t: float) -> float:
    """Return a rate, which may be negative at times, as in equations with memory."""
    rate = as_scalar(f(t), f"the rate of {what} at t = {t:g}")
    if rate.imag:
        raise TypeError(f"the rate of {what} is {rate} at t = {t:g}; it must be real")
    return rate.real
