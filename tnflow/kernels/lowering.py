"""Lower opt_einsum's path to matrix products, so that little is copied.

Dense arrays are multiplied through strided views. An array with charges is a set of matrices for
one division of its labels into rows and columns, so the summed labels must be one side of both
factors, and entries are moved where they are not. For couplings between neighbours that leaves::

    (l s | r)  -- L W -->  (l' s' | r)
    (l s | r)  -- move -->  (l | s r)  -- W R -->  (l | s' r')  -- move -->  (l s' | r')
"""

import functools
from collections.abc import Iterable

from tnflow.kernels.routine import (
    PART,
    PRODUCTS,
    REPEAT,
    Buffer,
    Operation,
    Role,
    Routine,
    Task,
    View,
)
from tnflow.network import planner
from tnflow.network.paths import Einsum, Indices, Optimizer

# Below this many multiply-adds, BLAS libraries have fast paths for real matrices alone.
_SMALL_PRODUCT = 500_000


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

    def _multiply(
        self, major: Buffer, minor: Buffer, kept: frozenset[int], result: Buffer | None
    ) -> Buffer:
        natural = dict.fromkeys(i for i in (*minor.labels, *major.labels) if i in kept)
        labels = tuple(sorted(kept) if major.varies else natural)
        out = result or Buffer(Role.INTERMEDIATE, labels, major.varies)
        self._product(major, minor, out)
        return out

    def _product(self, major: Buffer, minor: Buffer, out: Buffer) -> None:
        """Record a product, keeping the layout of `major` if that is possible."""
        inner = tuple(label for label in major.labels if label not in out.labels)
        if not inner:
            major.is_real = minor.is_real = False
            axes = [(label,) for label in out.labels]
            self._call(Operation.MULTIPLY, *(_view(b, axes) for b in (major, minor, out)))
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

        work, operation = self._entries((*run, *inner, *other_run)), Operation.MATMUL
        is_small = self.task.is_complex and work <= _SMALL_PRODUCT and not self.task.is_open
        can_double = from_right and major.varies and not minor.varies and major.labels[-1] in inner
        if is_small and can_double:
            sides, operation = ((*inner, PART), other_run), Operation.DOUBLED_MATMUL
            minor = self._doubled(minor, sides)
        elif self._is_loaded(minor) or not _is_matrix(minor.labels, *sides):
            minor = self._arranged(minor, sides)
        if minor.is_real and not from_right and run[-1:] == major.labels[-1:] == out.labels[-1:]:
            operation = Operation.REAL_MATMUL
        else:
            minor.is_real = False
        major.is_real = False
        views = [
            _view(minor, [*stack, *sides]),
            _view(major, [*stack, *((run, inner) if from_right else (inner, run))]),
        ]
        result = _view(out, [*stack, *((run, other_run) if from_right else (other_run, run))])
        self._call(operation, *views[:: -1 if from_right else 1], result)

    def _arranged(self, buffer: Buffer, sides: tuple[Indices, Indices]) -> Buffer:
        """Return `buffer` as a stack of matrices with these rows and columns."""
        labels = _as_stack(buffer.labels, sides)
        if self._is_loaded(buffer):
            buffer.labels = labels
            return buffer
        copy, axes = Buffer(Role.INTERMEDIATE, labels, buffer.varies), [(i,) for i in labels]
        self._call(Operation.COPY, _view(buffer, axes), _view(copy, axes))
        return copy

    def _doubled(self, buffer: Buffer, sides: tuple[Indices, Indices]) -> Buffer:
        both = Buffer(Role.INTERMEDIATE, _as_stack(buffer.labels, sides), False)
        buffer.is_real, axes = False, [(label,) for label in both.labels]
        self._call(Operation.DOUBLE, _view(buffer, axes), _view(both, axes))
        return both

    def _longest_run(self, labels: list[int], out: Indices, stored: Indices) -> Indices:
        """Return those `labels` that are adjacent in `out` and `stored`, to be fused in one axis.

        BLAS needs the last axis of `out` within the matrix, so a run that has it comes first.
        """
        runs: list[Indices] = [()]
        for label in labels:
            longer = (*runs[-1], label)
            runs.append(longer if _is_run(out, longer) and _is_run(stored, longer) else (label,))
        return max(runs, key=lambda run: (run[-1:] == out[-1:], self._entries(run)))

    @staticmethod
    def _is_loaded(buffer: Buffer) -> bool:
        """Tell whether `buffer` is copied in anyway, so that any order of its axes is free."""
        return buffer.role in (Role.ENVIRONMENT, Role.CONSTANT)


class ChargedRoutine(Routine):
    """A routine of products with one matrix for each charge, and of moves between layouts."""

    def _multiply(
        self, major: Buffer, minor: Buffer, kept: frozenset[int], result: Buffer | None
    ) -> Buffer:
        for buffer in (major, minor, result):
            if buffer and buffer.role is not Role.INTERMEDIATE:
                is_update = buffer is result and self.task.is_open
                is_block = is_update or buffer.role is Role.ENVIRONMENT
                buffer.cut = 1 if is_block else self.task.cut or 0
        shared = {*major.labels} & {*minor.labels}
        sides = (side for b in (major, minor) if b.role is not Role.CONSTANT for side in _sides(b))
        inner = next((side for side in sides if {*side} == shared), tuple(sorted(shared)))
        (left, rows), (right, columns) = (self._with_side(b, inner) for b in (minor, major))
        if result and _sides(result) == (columns, rows):
            left, rows, right, columns = right, columns, left, rows
        out = Buffer(Role.INTERMEDIATE, rows + columns, major.varies, cut=len(rows))
        if result and _sides(result) == (rows, columns):
            out = result
        right.is_real, left.is_real = False, left.is_real and _sides(right)[0] == inner
        operation = Operation.REAL_MATMUL if left.is_real else Operation.MATMUL
        views = View(left, (rows, inner)), View(right, (inner, columns)), View(out, (rows, columns))
        self._call(operation, *views)
        if result and out is not result:
            self._call(Operation.COPY, View(out, ()), View(result, ()))
        return result or out

    def _with_side(self, buffer: Buffer, inner: Indices) -> tuple[Buffer, Indices]:
        """Return `buffer` with `inner` as its rows or its columns, and its other side."""
        rows, columns = _sides(buffer)
        if buffer.role is not Role.CONSTANT and inner in (rows, columns):
            return buffer, columns if inner == rows else rows
        rest = tuple(sorted({*buffer.labels} - {*inner}))
        if buffer.role is Role.CONSTANT:
            buffer.labels, buffer.cut = rest + inner, len(rest)
            return buffer, rest
        moved = Buffer(Role.INTERMEDIATE, rest + inner, buffer.varies, cut=len(rest))
        self._call(Operation.COPY, View(buffer, ()), View(moved, ()))
        return moved, rest

    def _squeezed(self, labels: Indices) -> Indices:
        vector = self.task.operands[0].labels  # an axis of size 1 may still have a charge
        return tuple(label for label in labels if self._sizes[label] != 1 or label in vector)


def _sides(buffer: Buffer) -> tuple[Indices, Indices]:
    return buffer.labels[: buffer.cut], buffer.labels[buffer.cut :]


def _view(buffer: Buffer, runs: Iterable[Indices]) -> View:
    """Return the view with these axes; one whose label `buffer` lacks is broadcast."""
    return View(buffer, tuple(tuple(i for i in run if i in buffer.labels) for run in runs))


def _as_stack(labels: Indices, sides: tuple[Indices, Indices]) -> Indices:
    matrix = (*sides[0], *sides[1])
    return (*(label for label in labels if label not in matrix), *matrix)


def _is_run(labels: Indices, run: Indices) -> bool:
    return not run or labels[labels.index(run[0]) :][: len(run)] == run


def _is_matrix(labels: Indices, rows: Indices, columns: Indices) -> bool:
    """Tell whether BLAS can take these axes of an array as they lie."""
    return _is_run(labels, rows) and _is_run(labels, columns) and labels[-1] in (*rows, *columns)
