"""Bring a chain with dense cores into the gauge in which each bond index has a charge."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from tnflow.linalg.factor import svd
from tnflow.linalg.scaling import norm

# Relative singular values below this are rounding errors, and have no meaningful charge.
_NOISE = 1e-15


def by_charge(
    cores: Sequence[np.ndarray],
    charges: Sequence[np.ndarray],
    reduce: Callable[[np.ndarray], np.ndarray],
) -> tuple[list[np.ndarray], list[np.ndarray], float]:
    """Split the cores from the left by one SVD for each charge.

    If the whole chain has a definite charge, the blocks of different charges on a bond are
    orthogonal, and their ranks add up to that of the bond. So no bond is allowed to grow, and what
    that cuts off tells how far the chain is from having a charge.

    Parameters
    ----------
    cores : sequence of ndarray
        With the axes (left, *site, right). All but the first are isometries towards the left.
    charges : sequence of ndarray
        For each site, the charges of its basis, with the axes (*site, kind of charge).
    reduce : callable
        Takes rows of charges modulo their periods.

    Returns
    -------
    cores : list of ndarray
        Zero unless the charges on the left and on the site add up to that on the right.
    bonds : list of ndarray
        For each bond, the ends included, the sorted charges of its indices.
    error : float
        The relative error of the new cores.
    """
    kinds, length = charges[0].shape[-1], norm(cores[0])
    blocked, bonds = [], [np.zeros((1, kinds), int)]
    weights, error = np.ones((1, 1)), 0.0
    for core, own in zip(cores, charges):
        core = np.tensordot(weights, core, 1)
        matrix = core.reshape(-1, core.shape[-1])
        rows = reduce((bonds[-1][:, None] + own.reshape(-1, kinds)).reshape(-1, kinds))
        basis, values, bond = _left_singular_vectors(matrix, rows)
        order = np.argsort(-values, kind="stable")
        count = np.clip(np.count_nonzero(values > _NOISE * length), 1, core.shape[-1])
        kept = np.sort(order[:count])
        error = math.hypot(error, norm(values[order[count:]]))
        weights = basis[:, kept].conj().T @ matrix
        blocked.append(basis[:, kept].reshape(*core.shape[:-1], count))
        bonds.append(bond[kept])
    blocked[-1] = blocked[-1] * weights
    return blocked, bonds, error / (length or 1.0)


def _left_singular_vectors(matrix: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the vectors, values and charges from the SVD of the rows of each charge."""
    vectors, values, charges = [], [], []
    for charge in np.unique(rows, axis=0):
        sector = (rows == charge).all(axis=1)
        left, own, _ = svd(matrix[sector])
        vectors.append(np.zeros((len(matrix), len(own)), matrix.dtype))
        vectors[-1][sector] = left
        values.append(own)
        charges += [charge] * len(own)
    return np.hstack(vectors), np.concatenate(values), np.array(charges)
