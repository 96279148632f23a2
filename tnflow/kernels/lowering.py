"""Lower opt_einsum's path to matrix products, so that little is copied.

Dense arrays are multiplied through strided views, and arrays with charges by `block_product`.
"""

import functools

from tnflow.arrays.instructions import Buffer, Instruction, block_product, copy, each
from tnflow.blocks.calls import Operation
from tnflow.kernels.routine import PRODUCTS, REPEAT, Role, Routine, Task
from tnflow.network import planner
from tnflow.network.paths import Einsum, Indices, Optimizer


@functools.lru_cache(maxsize=planner.CACHE_SIZE)
def lower(task: Task, optimize: Optimizer) -> Routine:
    """Return the routine along opt_einsum's path.

    The planner sees one more index on the vector and the result, which counts the products. So it
    weighs rightly what can be multiplied once for all of them.
    """
    vector, *others = (operand.labels for operand in task.operands)
    sizes = dict(task.sizes) | {REPEAT: 1 if task.is_open else PRODUCTS}
    einsum = Einsum(((REPEAT, *vector), *others), (REPEAT, *task.output), sizes)
    kind = DenseRoutine if task.cut is None else ChargedRoutine
    return kind(task, planner.order_of(einsum, optimize))


class DenseRoutine(Routine):
    """A routine whose intermediate results have their labels in ascending order."""

    def _buffer(self, role: Role, labels: Indices, is_real: bool) -> Buffer:
        labels = tuple(label for label in labels if self._sizes[label] != 1)
        return Buffer(labels, 0, role.varies, not role.varies, is_real)

    def _multiply(
        self, major: Buffer, minor: Buffer, kept: frozenset[int], result: Buffer | None
    ) -> Buffer:
        natural = dict.fromkeys(i for i in (*minor.labels, *major.labels) if i in kept)
        labels = tuple(sorted(kept) if major.varies else natural)
        out = result or Buffer(labels, varies=major.varies)
        self._product(major, minor, out)
        return out

    def _product(self, major: Buffer, minor: Buffer, out: Buffer) -> None:
        """Record a product, keeping the layout of `major` if that is possible."""
        inner = tuple(label for label in major.labels if label not in out.labels)
        if not inner:
            major.is_real = minor.is_real = False
            self._record(Instruction(Operation.MULTIPLY, out, (major, minor), each(out.labels)))
            return
        minor_only, others = (
            [label for label in out.labels if label not in b.labels] for b in (minor, major)
        )
        from_right = bool(others) and out.labels[-1] == others[-1]
        run = self._longest_run(minor_only, out.labels, major.labels)
        if not _is_matrix(major.labels, run, inner):
            run = self._longest_run(minor_only, out.labels, out.labels)
            major = self._arranged(major, (run, inner) if from_right else (inner, run))
        other_run = self._longest_run(others, out.labels, out.labels)
        stack = [(label,) for label in out.labels if label not in (*run, *other_run)]
        sides = (inner, other_run) if from_right else (other_run, inner)
        if minor.is_free or not _is_matrix(minor.labels, *sides):
            minor = self._arranged(minor, sides)
        # The real and imaginary parts count as columns, so those must be the last axis.
        minor.is_real &= not from_right and run[-1:] == major.labels[-1:] == out.labels[-1:]
        major.is_real = False
        order = -1 if from_right else 1
        loops = *stack, *(other_run, run)[::order], inner
        self._record(Instruction(Operation.MATMUL, out, (minor, major)[::order], loops))

    def _arranged(self, buffer: Buffer, sides: tuple[Indices, Indices]) -> Buffer:
        """Return `buffer` as a stack of matrices with these rows and columns."""
        labels = _as_stack(buffer.labels, sides)
        if buffer.is_free:
            buffer.labels = labels
            return buffer
        self._record(copy(buffer, Buffer(labels, varies=buffer.varies)))
        return self.instructions[-1].out

    def _longest_run(self, labels: list[int], out: Indices, stored: Indices) -> Indices:
        """Return those `labels` that are adjacent in `out` and `stored`, to be fused in one axis.

        BLAS needs the last axis of `out` within the matrix, so a run that has it comes first.
        """
        runs: list[Indices] = [()]
        for label in labels:
            longer = (*runs[-1], label)
            runs.append(longer if _is_run(out, longer) and _is_run(stored, longer) else (label,))
        return max(runs, key=lambda run: (run[-1:] == out[-1:], self._entries(run)))


class ChargedRoutine(Routine):
    """A routine of products with one matrix for each charge, and of moves between layouts."""

    def _buffer(self, role: Role, labels: Indices, is_real: bool) -> Buffer:
        vector = self.task.operands[0].labels  # an axis of size 1 may still have a charge
        labels = tuple(label for label in labels if self._sizes[label] != 1 or label in vector)
        is_block = role is Role.ENVIRONMENT or (role is Role.RESULT and self.task.is_open)
        cut = 1 if is_block else self.task.cut or 0
        return Buffer(labels, cut, role.varies, role is Role.CONSTANT, is_real)

    def _multiply(
        self, major: Buffer, minor: Buffer, kept: frozenset[int], result: Buffer | None
    ) -> Buffer:
        for instruction in block_product(major, minor, result):
            self._record(instruction)
        return self.instructions[-1].out


def _as_stack(labels: Indices, sides: tuple[Indices, Indices]) -> Indices:
    matrix = (*sides[0], *sides[1])
    return (*(label for label in labels if label not in matrix), *matrix)


def _is_run(labels: Indices, run: Indices) -> bool:
    return not run or labels[labels.index(run[0]) :][: len(run)] == run


def _is_matrix(labels: Indices, rows: Indices, columns: Indices) -> bool:
    """Tell whether BLAS can take these axes of an array as they lie."""
    return _is_run(labels, rows) and _is_run(labels, columns) and labels[-1] in (*rows, *columns)
