"""Read the couplings of a system to its baths and leads."""

import collections
import dataclasses
import functools
import math
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from tnflow.baths.environments import Reservoir, Spectrum
from tnflow.baths.foreign import as_reservoir
from tnflow.runtime.checks import as_array
from tnflow.tensors.build.factors import Factor, read_factors
from tnflow.tensors.build.fermions import PASS_PARITY, Statistics
from tnflow.tensors.measure import norms
from tnflow.tensors.operator import TreeOperator, operator_from_terms
from tnflow.tensors.symmetry import grading
from tnflow.tensors.symmetry.charges import Charges
from tnflow.tensors.tree import Tree

Factors = list[tuple[Hashable, np.ndarray]]

# Up to so many different q share a subtree, whose ranks are exponential in their number. For two
# warm pigments that is 30 times as accurate at equal rank; for seven it is slower and no better.
_MOST_SHARING = 2


@dataclasses.dataclass(frozen=True, eq=False)
class Coupling:
    """The term ``sum g (q^H a + a^H q)``, over modes in their vacuum that have these `spectra`.

    Attributes
    ----------
    label : tuple
        ``("particle", k)`` or ``("hole", k)``, for entry k of the user's list.
    factors, operator
        q, as pairs of a site and a matrix, and as an operator.
    branch : hashable
        Tells apart the subtrees of modes on a site: by the states that q connects, or None for
        the subtree that a few baths share.
    """

    label: tuple[str, int]
    reservoir: Reservoir
    spectra: list[Spectrum]
    factors: Factors
    operator: TreeOperator
    is_hermitian: bool
    branch: Hashable

    @property
    def is_lead(self) -> bool:
        """Whether the modes are fermions."""
        return self.reservoir.is_lead

    @property
    def host(self) -> Hashable:
        """The site on which the modes hang."""
        return self.factors[0][0]

    @functools.cached_property
    def norm(self) -> float:
        """The largest singular value of q."""
        return math.prod(float(np.linalg.norm(matrix, 2)) for _, matrix in self.factors)

    @functools.cached_property
    def amplitude(self) -> float:
        """The size of q that counts: an error e in G changes an observable by 4 amplitude^2 e.

        Between the eigenvalues a and b of q, a coherence has the exponent
        ``(a - b)^2 Re G + i (a^2 - b^2) Im G``. An overlap with the start, whose modes have felt no
        force, has that with b = 0.
        """
        if not self.is_hermitian or len(self.factors) != 1:
            return self.norm
        return np.ptp(np.r_[0, np.linalg.eigvalsh(self.factors[0][1])]) / 2

    def charge(self, charges: Charges) -> np.ndarray:
        """Return the charge of one quantum in a mode, which is what q takes from the system."""
        try:
            return -np.array(self.operator.with_charges(charges).charge)
        except ValueError:
            raise ValueError(
                f"q of coupling {self.label[1]} does not change the charge of y0 by a definite "
                "amount, so the model cannot conserve it. Take y0.without_charges()"
            ) from None


def read_couplings(couplings: Any, tree: Tree, parity: Any) -> tuple[list[Coupling], Any]:
    """Return one `Coupling` for each Hermitian q with a bath, and two for each other entry.

    The second result is `parity`, or else what the tree and the q show of it.
    """
    form = "(bath, {site: q})"
    if not isinstance(couplings, Iterable) or isinstance(couplings, Mapping):
        raise TypeError(f"couplings must be a list of pairs {form}")
    found, converted, entries, factors = [], {}, list(couplings), []
    for k, entry in enumerate(entries):
        if not isinstance(entry, tuple | list) or len(entry) != 2:
            raise TypeError(f"coupling {k} must be a pair {form}, in a list of such pairs")
        if not isinstance(entry[1], Mapping) or not entry[1]:
            raise TypeError(
                f"q of coupling {k} must be a product {{site: matrix, ...}} of some sites"
            )
        factors.append(read_factors(tree, entry[1], f"coupling {k}"))
    if parity is None:
        parity = _shown_parity(tree, [factor for q in factors for factor in q])
    statistics = Statistics(tree, parity)
    for k, ((bath, _), q) in enumerate(zip(entries, factors)):
        if id(bath) not in converted:
            converted[id(bath)] = as_reservoir(bath, f"the bath of coupling {k}")
        found += _read_coupling(k, converted[id(bath)], q, statistics, parity)
    branches = {(c.host, c.branch) for c in found if not c.is_lead}
    counts = collections.Counter(host for host, _ in branches)
    return [
        c if c.is_lead or counts[c.host] > _MOST_SHARING else dataclasses.replace(c, branch=None)
        for c in found
    ], parity


def _shown_parity(tree: Tree, factors: list[Factor]) -> dict[Hashable, Any]:
    statistics = Statistics(tree, None, factors)
    (parities, order), unknown = statistics.tree.kinds, grading.unknown_sites(statistics.tree)
    if unknown and any(factor.is_odd for factor in factors):
        raise ValueError(
            f"nothing tells whether site {tree.names[unknown[0]]!r} holds fermions, as the strings "
            f"of the couplings need to know. {PASS_PARITY}"
        )
    return {tree.names[node]: parities[node] for node in order if any(parities.get(node, ()))}


def _read_coupling(
    k: int, reservoir: Reservoir, given: list[Factor], statistics: Statistics, parity: Any
) -> list[Coupling]:
    what, tree = f"coupling {k}", statistics.tree
    read = [(factor.node, as_array(factor.matrix, what)) for factor in given]
    if not all(matrix.any() for _, matrix in read):
        return []
    statistics.require_fermions(given, what)
    odd = sum(_is_odd(statistics.signs.get(node), matrix, what) for node, matrix in read)
    _require_statistics(reservoir.is_lead, odd % 2 == 1, what)
    factors = [(tree.names[node], matrix) for node, matrix in read]
    q, spectra = operator_from_terms(tree, [(1, factors)], parity), reservoir.spectra
    branch = tuple((node, (matrix != 0).tobytes()) for node, matrix in read)
    if not odd and norms.are_hermitian(matrix for _, matrix in read):
        return [Coupling(("particle", k), reservoir, spectra, factors, q, True, branch)]
    return [
        Coupling(("particle", k), reservoir, spectra[:1], factors, q, False, branch),
        Coupling(("hole", k), reservoir, spectra[1:], adjoint(factors), q.H, False, branch),
    ]


def adjoint(factors: Factors) -> Factors:
    """Return the adjoint of a product, whose factors may anticommute."""
    return [(site, matrix.conj().T) for site, matrix in reversed(factors)]


def overlap(couplings: list[Coupling]) -> float:
    """Return how many couplings can act at once, so that their errors add up.

    That is a bound on the sum of all ``q^H q / |q|^2``: projectors on the states of one site count
    as one.
    """
    sums: dict[Hashable, Any] = collections.defaultdict(float)
    for coupling in couplings:
        (site, q), *others = coupling.factors
        q = q / np.linalg.norm(q, 2)
        sums[site] += np.eye(len(q)) if others else q.conj().T @ q
    return sum(np.linalg.eigvalsh(total)[-1] for total in sums.values())


def _is_odd(signs: np.ndarray | None, matrix: np.ndarray, what: str) -> bool:
    if signs is None or np.array_equal(signs @ matrix @ signs, matrix):
        return False
    if not np.array_equal(signs @ matrix @ signs, -matrix):
        raise ValueError(f"a matrix of {what} has both even and odd parts under parity")
    return True


def _require_statistics(is_lead: bool, is_odd: bool, what: str) -> None:
    if is_lead and not is_odd:
        raise ValueError(
            f"{what} has a Lead, so its q must change the number of fermions by one, as c does. "
            "Name the fermionic sites with parity=[site.parity, ...]"
        )
    if is_odd and not is_lead:
        raise ValueError(
            f"{what} turns a fermion into a boson; a reservoir of fermions is a tn.Lead"
        )
