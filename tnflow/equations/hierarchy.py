"""The hierarchical equations of motion, whose unknown looks like a density operator.

A site of the hierarchy has some occupations of damped modes as its basis, with the vacuum first.
The entries with all modes in their vacuum are the density operator of the system. So in the user's
tensor the vacuum is the only diagonal entry of such a site, and the other states lie above the
diagonal: its partial trace over the modes is then that of the system, and all that measures, kicks
or stores a density operator serves as it is.
"""

import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from tnflow.equations.flows import Flow
from tnflow.equations.jumps import with_parities
from tnflow.equations.kicks import kicks_on_larger
from tnflow.equations.lindblad import Lindblad
from tnflow.equations.linear_flow import Operators
from tnflow.equations.operators import on_larger, read_operators
from tnflow.equations.summing_flow import SummingFlow
from tnflow.errors import ConvergenceError, Doubt
from tnflow.tensors.base import TreeTensor, data_of
from tnflow.tensors.build.extension import extended, with_kinds_of
from tnflow.tensors.build.terms import Term
from tnflow.tensors.canonical.gauge import Canonical, reorthogonalised
from tnflow.tensors.data import TreeData
from tnflow.tensors.operator import TreeOperator, operator_from_terms
from tnflow.tensors.state import TreeState
from tnflow.tensors.tree import Tree

MORE_LEVELS = (
    "Give with_baths a lower tol, which adds levels, or make the strongest mode a site of h"
)
# The logarithms of the norms at which a density operator is doubted, and given up.
_UNPHYSICAL, _EXPLODED = 0.02, 10.0
# The part of a start's norm that may lie outside the states of the modes.
_STRAY = 1e-10
# Takes the output times and returns what checks each state, as a vector on the sites of the flow.
Watch = Callable[[list[float]], Callable[[TreeState], None]]


class Hierarchy(Lindblad):
    """A `system` on the tree `inner`, with `modes` on the further sites of `tree`.

    The `terms` that couple them act on the system's sites in their vectorised form. If the modes
    do not `settle` within the `duration` for which they were made, they give no steady state.
    """

    def __init__(
        self,
        system: Lindblad,
        inner: Tree,
        tree: Tree,
        terms: Iterable[Term],
        watch: Watch,
        duration: float,
        settle: bool,
    ) -> None:
        self._check, self.settles, self.modes = watch, settle, tree.dims.keys() - inner.dims.keys()
        self.duration = duration
        sizes = {
            name: inner.dims[name] ** 2 if name in inner.dims else n
            for name, n in tree.dims.items()
        }
        self._vectorised = Tree(tree.names, tree.parents, sizes)
        sides = {name: inner.dims.get(name) or _side(n, inner) for name, n in sizes.items()}
        self._tree = with_kinds_of(inner, Tree(tree.names, tree.parents, sides))
        self._places = {
            tree.node(name): _places(side, sizes[name])
            for name, side in sides.items()
            if name not in inner.dims
        }
        self._system, self._jumps = system, system._jumps
        # The auxiliary operators of leads are odd.
        generator = system._generator(with_parities(system._jumps, inner))
        parts = [(on_larger(a, self._vectorised), f or 1) for a, f in generator]
        coupling = operator_from_terms(self._vectorised, [(0.0, {}), *terms])
        self._operators = read_operators([*parts, coupling], "h")
        self._kicks = kicks_on_larger(system._kicks, self._tree)

    def with_vacuum(self, y0: TreeTensor) -> TreeOperator:
        """Return a state or an operator of the system, with the baths not yet coupled."""
        rho = data_of(self._system._unknown(y0.without_charges()))
        whole = extended(rho, self._tree, TreeOperator)
        cores = list(whole.cores)
        for node in self._places:
            cores[node] = np.eye(len(cores[node]), 1).reshape(cores[node].shape)
        return (
            TreeData(TreeOperator, self._tree, cores).as_hermitian(rho.counts_as_hermitian).tensor()
        )

    def _flat(self) -> TreeTensor:
        return self.with_vacuum(self._system._flat())

    def _unknown(self, y0: TreeTensor) -> TreeTensor:
        if not isinstance(y0, TreeOperator):
            raise TypeError(
                "y0 of a model with damped modes must be an operator, as model.start is"
            )
        y0 = super()._unknown(y0.without_charges())
        if self._as_vector(data_of(y0)).log_norm < y0.log_norm() - _STRAY:
            raise ValueError(
                "y0 is no state of the damped modes, whose sites must not be transposed or "
                "multiplied. Go on from the state of a run as it is, or change it by apply"
            )
        return y0

    def _flow(self, y0: TreeData) -> Flow:
        sizes = zip(self._tree.sizes, self._vectorised.sizes)
        traces = [
            np.eye(1, m)[0] if k in self._places else np.eye(n).ravel()
            for k, (n, m) in enumerate(sizes)
        ]
        return SummingFlow(self._as_vector(y0), 1.0, self._operators, traces)

    def _to_flow(self, state: Canonical, y0: TreeData) -> Canonical:
        cores = self._stripped(state.cores)
        # A kick may have completed a basis with directions that are no states of the modes.
        is_whole = all(
            np.count_nonzero(cores[k]) == np.count_nonzero(state.cores[k]) for k in self._places
        )
        state = state._replace(cores=cores)
        return state if is_whole else reorthogonalised(self._tree, state)

    def _from_flow(self, state: Canonical, y0: TreeData) -> Canonical:
        cores = list(state.cores)
        for node, places in self._places.items():
            cores[node] = np.zeros(
                (self._tree.sizes[node] ** 2, *cores[node].shape[1:]), cores[node].dtype
            )
            cores[node][places] = state.cores[node]
        return state._replace(cores=cores)

    @property
    def _generators(self) -> Operators:
        return ()  # they are not on the sites of the start

    def _watch(self, times: list[float], y0: TreeTensor) -> Callable[[Any], None] | None:
        check_levels = self._check(times)
        is_physical = data_of(y0).counts_as_hermitian and self._excess(data_of(y0)) < _UNPHYSICAL

        def check(state: TreeOperator) -> None:
            if is_physical and (excess := self._excess(data_of(state))) > _UNPHYSICAL:
                # A crude run may stray, but one that has exploded cannot even be measured.
                raise (ConvergenceError if excess > _EXPLODED else Doubt)(
                    "the hierarchy is unstable: the system's density operator has a purity above "
                    f"1. Check that given exponents have a positive spectrum. {MORE_LEVELS}"
                )
            check_levels(self._as_vector(data_of(state)).tensor())

        return check

    def _excess(self, x: TreeData) -> float:
        """Return the logarithm of the norm of the system's operator over its trace."""
        cores = [core[:1] if k in self._places else core for k, core in enumerate(x.cores)]
        sizes = self._tree.dims | dict.fromkeys(self.modes, 1)
        rho = TreeData(TreeOperator, Tree(x.tree.names, x.tree.parents, sizes), cores).tensor()
        trace = abs(rho.trace())
        return rho.log_norm() - math.log(trace) if trace else math.inf

    def _as_vector(self, x: TreeData) -> TreeData:
        return TreeData(TreeState, self._vectorised, self._stripped(x.cores))

    def _stripped(self, cores: list[Any]) -> list[Any]:
        return [
            core[self._places[k]] if k in self._places else core for k, core in enumerate(cores)
        ]


def _side(count: int, system: Tree) -> int:
    """Return the size of a matrix with room for so many states, which no site of `system` has."""
    sides = itertools.count(math.isqrt(count))
    return next(n for n in sides if n * (n - 1) // 2 + 1 >= count and n not in system.shape)


def _places(side: int, count: int) -> np.ndarray:
    """Return the first entry of a matrix, and others above its diagonal."""
    return np.r_[0, np.flatnonzero(1 - np.tri(side))][:count]
