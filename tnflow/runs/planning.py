"""What a run will cost, told before it starts."""

import math
from collections.abc import Iterator
from typing import Any

from tnflow.arrays.layouts import Layout
from tnflow.equations.flows import Flow, Kind
from tnflow.equations.graph_flow import GraphFlow
from tnflow.equations.kinds import Equation, InitialValueProblem
from tnflow.integrators.adaptive.method import Adaptive
from tnflow.integrators.method import Method, as_method, ranks_of, steps_of
from tnflow.integrators.splitting import Splitting
from tnflow.integrators.tebd import TEBD, fits
from tnflow.kernels.compiler import Sized
from tnflow.kernels.routine import PRODUCTS, Role
from tnflow.local.krylov import basis_length
from tnflow.network.plan import format_count, format_table
from tnflow.network.rewrites import Bond, Evolve, Gates, Pair
from tnflow.runtime import threads
from tnflow.runtime.memory import ALWAYS_FITS, format_bytes, memory_size
from tnflow.sweep.costs import Costs
from tnflow.tensors.base import TreeTensor
from tnflow.tensors.build.padding import padded_legs
from tnflow.tensors.canonical.frame import Region
from tnflow.tensors.data import TreeData

# The arrays of the size of a centre that a factorisation holds, a Runge-Kutta substep and a gate.
_FACTORISATION, _RUNGE_KUTTA, _GATE = 3, 16, 3
# About the cells that a sweep on an infinite chain crosses before it repeats itself.
_CELLS = 8
# No plan needs more than this many copies of the state, for each channel and value of a site.
_MOST_COPIES = 200


class RunPlan:
    """The cost of a run, from `plan`. Print it to see the details.

    Attributes
    ----------
    flops : int
        Real floating-point operations in one step: 2 for each multiply-add, or 8 if the state is
        complex. Each local problem is taken to need 6 products, as it does for a short step.
    peak_bytes : int
        The most memory that the arrays of the run take, beside those of its arguments.
    """

    def __init__(self, flow: Flow, method: Method, at_limit: bool) -> None:
        ranks, steps = ranks_of(method, flow, at_limit), steps_of(method, flow)
        self._flow, self._title, self._rank = flow, repr(method), max(ranks)
        like, compilers = flow.like, [operator.compiler for operator in flow.projected]
        self._itemsize, self._unit = (16, 8) if flow.is_complex else (8, 2)
        fill = self._fill = _fill(like, self._rank)
        self._flops, kinds = {}, []
        only_gates = all(isinstance(r, Gates) for step in steps.values() for r in step.schedule)
        compilers = [] if only_gates else compilers
        for name, (schedule, sweeps, *_) in steps.items():
            is_far = not flow.couples_only_neighbours()
            kinds.append(Costs(like, ranks, schedule, compilers, flow.is_complex, is_far))
            self._flops[name] = round(sweeps * self._unit * kinds[-1].work * fill**2)
        self._costs = costs = kinds[0]
        usual = next(iter(steps.values()))
        vectors = _GATE if only_gates else _RUNGE_KUTTA
        if compilers:
            vectors = basis_length(math.ceil(costs.centre * self._itemsize * fill))
        entries = {
            "states": usual.states * costs.state,
            "environments": usual.environments * costs.environments,
            "local solver": (vectors + _FACTORISATION) * costs.centre,
            "kernels": costs.workspace / self._itemsize,
        }
        self._memory = {
            name: round(count * self._itemsize * fill) for name, count in entries.items()
        }
        self.flops = next(iter(self._flops.values()))
        self.peak_bytes = sum(self._memory.values())

    def __repr__(self) -> str:
        return f"<RunPlan: {self._summary()}>"

    def __str__(self) -> str:
        shares = ", ".join(f"{name} {format_bytes(size)}" for name, size in self._memory.items())
        lines = [f"{self._title}: {self._summary()}", f"memory: {shares}"]
        for name, flops in list(self._flops.items())[1:]:
            lines.append(f"a {name} takes {format_count(flops)} flops")
        if self._flow.kind is not Kind.OPERATORS:
            lines.append("not counted: contractions with a source, curve or field")
        if self._fill != 1:
            lines.append(
                f"charges leave {self._fill:.1%} of the entries; the table is for dense cores"
            )
        problem = self._costs.costliest
        if problem and problem.products:
            place = "" if isinstance(problem.target, Bond | Pair) else "node "
            lines.append(
                f"costliest: {place}{problem.target!r}, whose centre x has the shape "
                f"{problem.products[0].packing.centre}, with {PRODUCTS} products"
            )
            rows = [row for sized in problem.products for row in self._rows(sized, problem.region)]
            lines += format_table([("product", "flops", "size", "times"), *rows])
        return "\n".join(lines)

    def _summary(self) -> str:
        return (
            f"{format_count(self.flops)} flops in a {next(iter(self._flops))} at rank "
            f"{self._rank}, peak {format_bytes(self.peak_bytes)}"
        )

    def _rows(self, sized: Sized, region: Region) -> Iterator[tuple[str, ...]]:
        """Yield the products of each group: E[k] is the environment from the neighbour k."""
        for group, routine in sized.family.parts(sized.packing, self._flow.is_complex):
            blocks = (f"E[{self._flow.tree.names[region.legs[k][0]]!r}]" for k in group.legs)
            names = [
                next(blocks) if role is Role.ENVIRONMENT else "x" if role is Role.VECTOR else "W"
                for role, _, _ in routine.task.operands
            ]
            products = routine.products(group.sizes(sized.packing.shape))
            for number, product in enumerate(products, 1):
                names.append(f"#{number}")
                outcome = "y +=" if number == len(products) else f"#{number} ="
                yield (
                    f"{outcome} {' * '.join(names[slot] for slot in product.factors)}",
                    format_count(self._unit * product.work),
                    format_bytes(self._itemsize * product.entries),
                    str(PRODUCTS if product.is_repeated else 1),
                )


class GraphPlan(RunPlan):
    """The rough cost of a step on a graph or on a cell. That of measuring depends on the state."""

    def __init__(self, flow: Any, method: Method) -> None:
        shape, rank = flow.tree, method.rank or flow.like.max_rank
        self._title, self._rank = repr(method), rank
        cores = [n * rank ** len(others) for n, others in zip(shape.sizes, shape.neighbours)]
        if isinstance(method, TEBD) or flow.has_only_gates:
            schedule = (method if isinstance(method, TEBD) else TEBD()).schedule(flow.like.tensor())
            edges = (edge for layer in schedule for edge in shape.layer(layer.edges))  # type: ignore[union-attr]
            # A factorisation and a product, on each side of each gate.
            self.flops = 16 * sum(cores[k] * shape.sizes[k] * rank for edge in edges for k in edge)
            self.peak_bytes = 16 * (_GATE * sum(cores) + _FACTORISATION * max(cores))
        else:
            width = sum(len(a.transfers(0)) for a in flow.operators(flow.like.gauged))
            count = sum(type(rewrite) is Evolve for rewrite in method.schedule(flow.like.tensor()))
            self.flops = 16 * _CELLS * count * PRODUCTS * width * rank * max(cores)
            vectors = basis_length(16 * max(cores)) * max(cores)
            self.peak_bytes = 16 * ((width + _RUNGE_KUTTA) * sum(cores) + vectors)
        self._flops = {"step": self.flops}

    def __str__(self) -> str:
        return f"{self._title}: {self._summary()}\nnot counted: kicks, circuits and measuring"


def _fill(y0: TreeData, rank: int) -> float:
    """Return the fraction of entries that charges allow at this rank; of flops it is the square."""
    if y0.charges is None:
        return 1
    cores = y0.canonical.cores
    by_node = padded_legs(y0.tree, cores, rank) if rank > y0.max_rank else [c.legs for c in cores]
    allowed = (
        Layout(core.modulo, tuple(legs[:-1]), tuple(legs[-1:]), core.total).size
        for legs, core in zip(by_node, cores)
    )
    return max(1, sum(allowed)) / sum(math.prod(leg.size for leg in legs) for legs in by_node)


@threads.managed()
def plan(equation: Equation, y0: TreeTensor, *, method: Method | None = None) -> RunPlan:
    """Tell what `evolve` would cost with these arguments, without taking a step.

    Only the ranks are followed, so a run that is far too large can be planned too. A method whose
    bonds grow is planned at its ``rank``, or at the ranks of `y0` if it has no such limit.
    Contractions with a source, curve or field are not counted, as that would call your functions.

    Parameters
    ----------
    equation, y0, method
        As in `trajectory`.

    Returns
    -------
    RunPlan
        With the attributes ``flops``, of one step, and ``peak_bytes``. Printed, it also shows the
        order of contraction at the costliest node.
    """
    flow = InitialValueProblem(equation, y0).new_flow()
    if isinstance(flow, GraphFlow):
        return GraphPlan(flow, as_method(method or (TEBD() if fits(flow) else Splitting())))
    method = Adaptive() if method is None else as_method(method)
    return RunPlan(flow, method, at_limit=True)


def require_room(flow: Flow, method: Method, at_limit: bool = False) -> None:
    """Refuse a run that cannot fit in memory at the ranks with which it starts, or `at_limit`."""
    if isinstance(flow, GraphFlow):
        if at_limit and GraphPlan(flow, method).peak_bytes > max(ALWAYS_FITS, memory_size()):
            raise ValueError(f"the memory is too small for rank {method.rank}")
        return
    like, ranks = flow.like, ranks_of(method, flow, at_limit)
    tree, sizes = like.tree, [size**like.legs for size in like.tree.sizes]
    cores = [
        size * math.prod(ranks[max(node, other)] for other in tree.neighbours[node])
        for node, size in enumerate(sizes)
    ]
    width = 1 + sum(operator.compiler.channels.widest for operator in flow.projected)
    # Merging a pair, or doubling each bond, enlarges a core at most by this factor.
    growth = max(
        max(size * max(ranks) ** (len(others) - 2), 2 ** len(others))
        for size, others in zip(sizes, tree.neighbours)
    )
    bound = 16 * _MOST_COPIES * width * math.ceil(growth) * sum(cores)
    if bound <= ALWAYS_FITS or bound <= memory_size():
        return
    needed = RunPlan(flow, method, at_limit).peak_bytes
    if needed > max(ALWAYS_FITS, memory_size()):
        raise ValueError(
            f"this run needs about {format_bytes(needed)} at rank {max(ranks)}, but there are only "
            f"{format_bytes(memory_size())} of memory; lower the rank, or give no node more than "
            "three neighbours. print(tn.plan(equation, y0, method=method)) shows where it goes"
        )
