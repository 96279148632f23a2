"""Compare the kernels on generated operators with plain ``einsum`` on dense cores.

``python tests/comparisons.py 20000`` does so for that many operators, and lists those that fail.
"""

import argparse
import contextlib
import functools
import gc
import pickle
import random
import sys
import time
import traceback
from unittest import mock

import numpy as np
from dense import normal
from generators import draw

import tnflow as tn
from tnflow.arrays import cores, factor
from tnflow.kernels import compiler
from tnflow.rewrites import Merge, Split
from tnflow.sweep import local
from tnflow.sweep.expansion import Expansion, Increment
from tnflow.sweep.local import LocalSum, ProjectedOperator
from tnflow.sweep.placement import place
from tnflow.tensors.base import data_of
from tnflow.tensors.data import TreeData
from tnflow.tensors.symmetry.blocking import standard_labels
from tnflow.tensors.symmetry.conversion import conserving

# Sizes from which other code takes over. Small problems reach it once they are lowered.
THRESHOLDS = [(local, "SINGLE_WORK")]


def einsum(output, *operands):
    """Contract pairs (array, labels) from left to right. Labels are any hashable values."""
    (array, labels), *others = operands
    for at, (other, theirs) in enumerate(others, 1):
        numbers = {label: k for k, label in enumerate(dict.fromkeys([*labels, *theirs]))}
        needed = {*output, *(label for _, later in others[at:] for label in later)}
        kept = [label for label in numbers if label in needed]
        first, second, result = ([numbers[i] for i in side] for side in (labels, theirs, kept))
        is_large = array.size * other.size > 10**5
        array, labels = np.einsum(array, first, other, second, result, optimize=is_large), kept
    return array.transpose([labels.index(label) for label in output])


class Reference:
    """What the dense cores of an operator and of the bases of a frame give."""

    def __init__(self, operator, frame):
        self.operator, self.frame, self.tree = operator, frame, frame.tree
        self.behind = functools.cache(self._behind)

    def _behind(self, edge):
        """The basis behind an edge as (state, bond), and each channel's image of it."""
        (tail, head), bond = edge, ("ket", max(edge))
        others = [other for other in self.tree.neighbours[tail] if other != head]
        core = self.labelled(self.frame.isometry(edge), [tail])
        bases, images = [], []
        for other in others:
            basis, image = self.behind((other, tail))
            bases.append((basis, [("state", other), ("ket", max(other, tail))]))
            images.append((image, [("channel", max(other, tail)), *bases[-1][1]]))
        rest = [("passive", tail), *(("state", other) for other in others), bond]
        basis = einsum([("in", tail), *rest], core, *bases)
        image = einsum([("channel", max(edge)), ("out", tail), *rest], core, self.w(tail), *images)
        return basis.reshape(-1, basis.shape[-1]), image.reshape(len(image), -1, basis.shape[-1])

    def block(self, edge):
        basis, image = self.behind(edge)
        return np.einsum("sb,csk->cbk", basis.conj(), image)

    def w(self, node):
        bonds = [("channel", max(node, other)) for other in self.tree.neighbours[node]]
        return self.operator[node], [("out", node), ("in", node), *bonds]

    def labelled(self, core, nodes):
        """A core on some nodes, with the site axes (in, passive)."""
        labels, shape, sizes = [], [], iter(core.shape)
        for node in nodes:
            bonds = [("ket", max(node, k)) for k in self.tree.neighbours[node] if k not in nodes]
            labels += [("in", node), ("passive", node), *bonds]
            shape += [self.tree.sizes[node], next(sizes) // self.tree.sizes[node]]
            shape += [next(sizes) for _ in bonds]
        return cores.to_dense(core).reshape(shape), labels

    def product(self, centre, open_leg=None):
        """The local product. On `open_leg` stands the whole space behind it, not the basis."""
        nodes, legs = self.frame.region
        if not nodes:
            left, right = map(self.block, legs)
            return np.einsum("cbk,kl,cdl->bd", left, cores.to_dense(centre), right)
        operands = [self.labelled(centre, nodes)]
        for node in nodes:
            for leg in (leg for leg in legs if leg[1] == node):
                block = self.behind(leg)[1] if leg == open_leg else self.block(leg)
                operands.append((block, [(name, max(leg)) for name in ("channel", "bra", "ket")]))
            operands.append(self.w(node))
        names = {"in": "out", "ket": "bra", "passive": "passive"}
        result = einsum([(names[name], at) for name, at in operands[0][1]], *operands)
        return result.reshape(
            [-1 if at == open_leg else n for at, n in zip(self.frame.region.axes, centre.shape)]
        )


def require_close(found, expected, scale, what, tol=1e-11):
    error = np.linalg.norm(np.ravel(found) - np.ravel(expected))
    assert error <= tol * scale, f"{what} is off by {error:.1e}, at the scale {scale:.1e}"


def compare(seed, **traits):
    """Check one generated operator around one edge, with a plan for small or for large ranks."""
    problem, rng = draw(seed, **traits), random.Random(f"comparison {seed}")
    rank, planned = rng.choice([None, 2, 3, 4, 6, 6]), rng.choice([None, None, 16, 64, 512])
    y = problem.start(rank, rng.choice([float, complex]))
    with contextlib.ExitStack() as stack:
        if planned:
            stack.enter_context(
                mock.patch.object(compiler, "planned_rank", lambda n: planned if n > 1 else 1)
            )
        for module, name in THRESHOLDS:
            if rng.random() < 0.3:
                stack.enter_context(mock.patch.object(module, name, 0))
        _compare_around_an_edge(problem, y, rng)


def _compare_around_an_edge(problem, y, rng):
    like, numbers = data_of(y), np.random.default_rng(problem.seed)
    operator = conserving(data_of(problem.operator), like, "the operator")
    projected, tree = ProjectedOperator(operator, like.legs), like.tree
    channels, scale = projected.compiler.channels, 1 + np.abs(problem.matrix).sum(axis=0).max()
    regauged = TreeData(operator.kind, tree, channels.stored, patterns=operator.patterns)
    require_close(regauged.tensor().to_dense(), problem.matrix, scale, "the operator", 1e-10)
    assert channels.widest == regauged.max_rank
    if len(problem.matrix) <= 64:
        _compare_reach(problem, channels, scale)

    edge = rng.choice(list(tree.directed_edges()))
    ends, frame = [tree.names[node] for node in edge], like.frame()
    frame.reach(ends[0], None)
    start, matrices = frame.snapshot(), channels.cores
    for rewrite in [Split(*ends)], [Merge(*ends)], []:
        frame = like.frame(start)
        frame.rewrite(rewrite)
        reference, term = Reference(matrices, frame), projected.local(frame)
        for leg, block in zip(frame.region.legs, term.blocks):
            expected = reference.block(leg)
            size = 1 + np.linalg.norm(expected)
            require_close(cores.to_dense(block), expected, size, f"the block on {leg}")

        matrix = LocalSum([(1.0, term)], frame)
        x = cores.mapped(lambda a, m=matrix: normal(numbers, a.shape, m.dtype), frame.centre)
        expected, vector = reference.product(x), matrix.pack(x)
        is_single, out = rng.random() < 0.2, np.empty_like(vector)
        (matrix.apply_single if is_single else matrix.apply)(vector, out)
        found, size = cores.to_dense(matrix.unpack(out)), scale * np.linalg.norm(vector)
        require_close(
            found, expected, size, f"the product on {frame.focus}", 1e-5 if is_single else 1e-11
        )
        if like.charges is None:
            found = matrix.unpack(_from_terms(term, vector))
            require_close(found, expected, size, "the sum of terms")
    if like.charges is not None and rng.random() < 0.1:
        _compare_arrays(like, frame, x)
    if rng.random() < 0.3:
        _compare_expansion(tn.lazy(operator.tensor()) @ y, like, reference, edge, scale)


def _compare_reach(problem, channels, scale):
    """An operator that is said to couple no sites, or only neighbours, must have no other terms."""
    sites, sizes = list(problem.dims), list(problem.dims.values())
    parts = {(): problem.matrix.reshape(sizes * 2)}
    for axis, (site, size) in enumerate(zip(sites, sizes)):
        both = axis, axis + len(sites)
        eye = np.eye(size).reshape([size if k in both else 1 for k in range(2 * len(sites))])
        for support, part in list(parts.items()):
            parts[support] = eye * (eye * part).sum(both, keepdims=True) / size
            if np.abs(rest := part - parts[support]).max() > 1e-10 * scale:
                parts[*support, site] = rest
    couplings = [s for s, part in parts.items() if len(s) > 1 and np.abs(part).max() > 1e-9 * scale]
    assert channels.couples_sites() or not couplings
    are_near = all(len(s) == 2 and problem.graph.has_edge(*s) for s in couplings)
    assert are_near or not channels.couples_only_neighbours()


def _from_terms(term, vector):
    """The product from the Kronecker products that the solvers for stiff problems see."""
    x = vector.reshape(term.sized.packing.shape)
    total = np.zeros(x.shape, complex)
    for coefficient, matrices in term.terms():
        image = x
        for axis, matrix in matrices.items():
            image = cores.multiply(matrix, image, axis)
        total += coefficient * image
    return total


def _compare_arrays(like, frame, x):
    """What else arrays with charges can do, against the same with dense ones."""
    first, second = x.to_dense(), frame.centre.to_dense()
    restored = pickle.loads(pickle.dumps(x))
    require_close(
        (restored - frame.centre / 2).T.to_dense(), (first - second / 2).T, 1, "a difference"
    )
    plain = cores.split_site(x, [like.tree.sizes[frame.region.nodes[0]]] * like.legs)
    filled = np.zeros(plain.shape, plain.dtype)
    for sectors, block in plain.blocks():
        starts = (leg.starts[sector] for leg, sector in zip(plain.legs, sectors))
        filled[tuple(slice(at, at + n) for at, n in zip(starts, block.shape))] = block
    require_close(filled, first, 1, "the list of blocks")
    assert x.nbytes == np.count_nonzero(first) * first.itemsize
    assert x.any() and not (x - x).any()
    with contextlib.suppress(ValueError):  # the charges of a bra differ, unless they are parities
        require_close((x + x.conj()).to_dense(), 2 * first.real, 1, "a sum with a bra")
    state = frame.snapshot().cores
    both = (like.with_cores(c).to_dense() for c in (standard_labels(like.tree, state), state))
    require_close(*both, 1, "the state with shifted charges")


def _compare_expansion(image, like, reference, edge, scale):
    """The new directions must span what the image has outside the bases on both sides."""
    frame, axis = reference.frame, like.tree.axis(*edge)
    given, scale = (
        place(image, like, "the image"),
        scale * np.linalg.norm(cores.values(frame.centre)),
    )
    found = cores.to_dense(given.at_centre(frame))
    require_close(found, reference.product(frame.centre), scale, "the projected image")

    basis = factor.qr(cores.unfold(frame.centre, axis))[0]
    expansion = Expansion(
        frame, Increment(given), 1e-9 * scale / np.linalg.norm(cores.values(frame.centre)), effort=8
    )
    gained = factor.by_charge(expansion.directions(frame, edge[1], basis))
    old = factor.by_charge(basis)
    wider = factor.with_blocks(basis, {q: np.hstack([old[q], gained[q]]) for q in old})
    inside, wider = (
        cores.unfold(cores.to_dense(cores.from_unfolding(m, frame.centre.shape, axis)), axis)
        for m in (basis, wider)
    )
    outside = reference.behind(edge[::-1])[0]
    normal_part = cores.unfold(reference.product(frame.centre, edge[::-1]), axis)
    normal_part = normal_part - normal_part @ outside.conj() @ outside.T
    normal_part = normal_part - inside @ (inside.conj().T @ normal_part)
    needed = np.count_nonzero(np.linalg.svd(normal_part, compute_uv=False) > 1e-12 * scale)
    assert wider.shape[1] - inside.shape[1] <= needed, "the expansion has directions too many"
    if not expansion.exhausted:
        kept = wider @ (wider.conj().T @ normal_part)
        require_close(kept, normal_part, scale, "the expansion", 1e-6)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    options, failures = parser.parse_args(), 0
    gc.freeze()  # or each collection walks through all that has been imported
    for done, seed in enumerate(range(options.first, options.first + options.count), 1):
        try:
            compare(seed)
        except Exception:
            failures += 1
            print(f"seed {seed}:", traceback.format_exc(limit=-3), flush=True)
        if done % 1000 == 0 or done == options.count:
            print(f"{done} operators, {failures} failed, {time.process_time():.0f} s", flush=True)
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
