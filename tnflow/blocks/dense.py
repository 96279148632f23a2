"""Lower a template for dense arrays: each instruction becomes a few calls on strided views."""

import numpy as np

from tnflow.blocks.calls import Operation, Places, tabulate
from tnflow.blocks.compiling import Integers, compiled, entry
from tnflow.blocks.templates import Axes, Buffers, Instructions, Labels, Lowered, assemble


@entry()
def lower_dense(
    sizes: Integers,
    axes: Axes,
    buffers: Buffers,
    instructions: Instructions,
    channels: Integers,
    labels: Labels,
) -> Lowered:
    """Return the calls for legs of these `sizes`."""
    entries = np.empty(len(buffers), np.int64)
    for k, buffer in enumerate(buffers):
        entries[k] = 1
        for axis in axes[buffer.axes.first : buffer.axes.stop]:
            entries[k] *= sizes[axis.leg]
    stages = []
    for todo in instructions:
        loops = labels[todo.labels.first : todo.labels.stop]
        picked = channels[todo.channels.first : todo.channels.stop]
        # Each channel that is picked is a block of its own, and takes the place of the first loop.
        count, is_product = max(1, len(picked)), todo.operation == Operation.MATMUL
        shapes, inner = np.ones((count, todo.depth - is_product), np.int64), int(is_product)
        for label in loops:
            if label.loop == shapes.shape[1]:
                inner *= sizes[label.leg]
            elif label.loop or not len(picked):
                for block in range(count):
                    shapes[block, label.loop] *= sizes[label.leg]
        places = []
        for factor, number in enumerate((todo.out, todo.left, todo.right)):
            span = buffers[number].axes
            steps = _strides(sizes, axes[span.first : span.stop], loops, todo.depth)
            if is_product:  # the sum takes the place of the loop that a factor lacks
                steps[-1 - factor] = steps[-1]
            starts, strides = np.empty(count, np.int64), np.empty((count, todo.depth), np.int64)
            is_whole = len(picked) > 0 and (factor == 0) == todo.scatters
            for block in range(count):
                starts[block] = steps[0] * (picked[block] if is_whole else block)
                for loop in range(todo.depth):
                    strides[block, loop] = steps[loop]
            places.append(Places(starts, strides))
        out, left, right = places[0], places[1], places[2]
        stages.append(tabulate(todo.operation, todo.adds, shapes, inner, out, left, right))
    return assemble(stages, instructions, buffers, entries)


@compiled
def _strides(sizes: np.ndarray, axes: np.ndarray, labels: np.ndarray, depth: int) -> np.ndarray:
    """Return the stride of a buffer in each loop: that of the last label, or 0 if it lacks that."""
    strides = np.zeros(depth, np.int64)
    for label in labels:
        strides[label.loop], stride = 0, 1
        for k in range(len(axes) - 1, -1, -1):
            strides[label.loop] += stride * (axes[k].label == label.label)  # twice on a diagonal
            stride *= sizes[axes[k].leg]
    return strides
