"""The operators of an equation, each with its coefficient: reading, naming and extending them."""

import functools
import operator
from typing import Any

import numpy as np

from tnflow.equations.flows import COEFFICIENT
from tnflow.equations.linear_flow import Operators
from tnflow.graphs.sums import SumOfProducts, common_shape
from tnflow.runtime.checks import as_coefficient, is_function
from tnflow.tensors.base import data_of
from tnflow.tensors.build.extension import extended
from tnflow.tensors.operator import TreeOperator, require_operator
from tnflow.tensors.tree import Tree


def shown(operators: Operators) -> str:
    """Return the sum as text."""
    return " + ".join(f"{'f(t) * ' * bool(f)}{op!r}" for op, f in operators)


def named_operators(operators: Operators) -> dict[str, Any]:
    """Return the operators and their coefficients as parts of an equation."""
    parts: dict[str, Any] = {}
    for number, (term, coefficient) in enumerate(operators):
        parts[f"operator {number} of the equation"] = term
        parts[COEFFICIENT.format(number)] = coefficient
    return parts


def on_larger(a: TreeOperator, tree: Tree) -> TreeOperator:
    """Return an operator on a larger `tree`, times the identity on the new sites."""
    return extended(data_of(a), tree, TreeOperator).tensor()


def _is_coefficient(value: Any) -> bool:
    """Tell a function of t, or samples in the place of one, from an operator."""
    is_sampled = isinstance(value, np.ndarray) and value.ndim == 1
    return is_sampled or is_function(value)


def read_operators(value: Any, name: str, takes_sums: bool = False) -> Operators:
    """Return the sum of the constant operators, and each other one with its coefficient."""

    def checked(term: Any, where: str) -> Any:
        is_sum = takes_sums and isinstance(term, SumOfProducts)
        return (term if is_sum else require_operator(term, where)).copy()

    if not isinstance(value, list | tuple):
        return [(checked(value, name), None)]
    if not value:
        raise ValueError(f"{name} is empty; give it at least one operator")
    constant, driven = [], []
    is_one_pair = len(value) == 2 and _is_coefficient(value[1])
    for position, item in enumerate([value] if is_one_pair else value):
        where = f"item {position} of {name}"
        term, coefficient = item if isinstance(item, list | tuple) and len(item) == 2 else (item, 1)
        term = checked(term, where)
        if position == 0:
            first = term
        common_shape(f"item 0 and {where}", first, term)
        if callable(coefficient):  # wrapped, since one such as np.poly1d([2]) is false, like None
            driven.append((term, functools.partial(coefficient)))
        else:
            constant.append(as_coefficient(coefficient, f"the coefficient of {where}") * term)
    return [*([(functools.reduce(operator.add, constant), None)] if constant else []), *driven]
