"""How an operator behaves under the total parity P = (-1)^N of the fermions on a tree."""

import math
from collections.abc import Mapping

import numpy as np

from tnflow.arrays.cores import to_dense
from tnflow.arrays.scaling import ASYMMETRY, norm
from tnflow.tensors.arithmetic import algebra
from tnflow.tensors.arithmetic.vectorised import squared
from tnflow.tensors.build.fermions import as_signs
from tnflow.tensors.data import TreeData
from tnflow.tensors.measure import norms
from tnflow.tensors.measure.transitions import transition_matrices
from tnflow.tensors.state import TreeState
from tnflow.tensors.tree import Tree


def signs_of(tree: Tree) -> dict[int, np.ndarray]:
    """Return the factors of P on the sites that are known to be fermionic, in their order."""
    parities, order = tree.kinds
    return {node: as_signs(parities[node]) for node in order if any(parities.get(node, ()))}


def unknown_sites(tree: Tree) -> list[int]:
    """Return the nodes that may or may not hold fermions."""
    return [k for k in tree.sites if k not in tree.kinds.parities and tree.sizes[k] > 1]


def is_even(a: TreeData, tree: Tree) -> bool:
    """Tell whether `a` commutes with P, whatever the kinds of the unknown sites are."""
    phases, random = {k: m.diagonal() for k, m in signs_of(tree).items()}, np.random.default_rng(0)
    # What commutes with random phases commutes with any signs.
    for node in unknown_sites(tree):
        phases[node] = np.exp(2j * math.pi * random.random(tree.sizes[node]))
    return _turns_into(a, phases, 1.0)


def is_odd(a: TreeData, tree: Tree) -> bool:
    """Tell whether `a` anticommutes with the known part of P."""
    return _turns_into(a, {k: m.diagonal() for k, m in signs_of(tree).items()}, -1.0)


def has_total_parity(a: TreeData, tree: Tree) -> bool:
    """Tell whether an odd operator is P times one that is more local, as ``P @ c`` is.

    Multiplying by P exchanges the identity and (-1)^n on each site. So this counts the sites on
    which the terms of `a` have the one and never the other.
    """
    root, *others = map(to_dense, a.canonical.cores)
    if not norm(root):
        return False
    vector = TreeData(TreeState, squared(a.tree), [root / norm(root), *others])
    signs = {node: m.diagonal() for node, m in reversed(signs_of(tree).items())}
    # An odd part on the later sites brings a string, which exchanges the two as well.
    later = {node: np.diag(np.kron(s, s)) for node, s in signs.items()}
    plain = transition_matrices(vector, vector, {node: abs(m) for node, m in later.items()})
    graded, votes = transition_matrices(vector, vector, later), 0
    for node, s in signs.items():
        even, odd = (np.diag(mask / mask.sum()).ravel() for mask in (s > 0, s < 0))
        one, sign = np.outer(even + odd, even + odd), np.outer(even - odd, even - odd)
        both, excess = ((one + sign) * plain[node]).sum(), ((one - sign) * graded[node]).sum()
        noise = ASYMMETRY * len(tree)
        votes += int(abs(both - excess) > noise) - int(abs(both + excess) > noise)
    return votes > 0


def _turns_into(a: TreeData, phases: Mapping[int, np.ndarray], factor: float) -> bool:
    """Tell whether ``u a u^H`` is `factor` times `a`, for the diagonal u with these `phases`."""
    a = a.dense
    cores = [*map(to_dense, algebra.scale(factor, a.stored))]
    for node, u in phases.items():
        entries = np.kron(u, u.conj())
        places = a.patterns[node].places if node in a.patterns else slice(None)
        cores[node] = (cores[node].T * entries[places]).T
    turned = TreeData(a.kind, a.tree, cores, None, a.patterns)
    return norms.log_distance(a, turned) <= norms.log_noise(a)
