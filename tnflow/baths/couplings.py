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
from tnflow.runtime.checks import as_array, as_coefficient
from tnflow.tensors.base import data_of
from tnflow.tensors.build.factors import Factor, read_factor, read_factors
from tnflow.tensors.build.fermions import PASS_PARITY, Statistics
from tnflow.tensors.measure import norms
from tnflow.tensors.operator import TreeOperator, operator_from_terms
from tnflow.tensors.symmetry import grading
from tnflow.tensors.symmetry.charges import Charges
from tnflow.tensors.tree import Tree

Factors = list[tuple[Hashable, np.ndarray]]

_FORM = "(bath, {site: q})"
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
    terms, tree, parity
        q as a sum of products, each with its pairs of a site and a matrix, and what its sites are.
    branch : hashable
        Tells apart the subtrees of modes on a site: by the states that q connects, or None for
        the subtree that a few baths share.
    """

    label: tuple[str, int]
    reservoir: Reservoir
    spectra: list[Spectrum]
    terms: list[tuple[complex, Factors]]
    tree: Tree
    parity: Any
    is_hermitian: bool
    branch: Hashable

    @property
    def is_lead(self) -> bool:
        """Whether the modes are fermions."""
        return self.reservoir.is_lead

    @property
    def host(self) -> Hashable:
        """The site on which the modes hang."""
        return self.terms[len(self.terms) // 2][1][0][0]

    @functools.cached_property
    def operator(self) -> TreeOperator:
        """The operator q on the tree of the system."""
        if self.label[0] == "particle":
            return operator_from_terms(self.tree, self.terms, self.parity)
        return operator_from_terms(self.tree, adjoint(self.terms), self.parity).H

    @functools.cached_property
    def on_host(self) -> np.ndarray | None:
        """The matrix of q, if that acts on one site."""
        if any([site for site, _ in factors] != [self.host] for _, factors in self.terms):
            return None
        return sum(weight * factors[0][1] for weight, factors in self.terms)  # type: ignore[return-value]

    @functools.cached_property
    def norm(self) -> float:
        """The largest singular value of q, or a bound on it."""
        if self.on_host is not None:
            return float(np.linalg.norm(self.on_host, 2))
        sizes = (
            abs(w) * math.prod(float(np.linalg.norm(m, 2)) for _, m in q) for w, q in self.terms
        )
        return sum(sizes)

    @functools.cached_property
    def extremes(self) -> tuple[float, float]:
        """Bounds on the eigenvalues of q, or else on its singular values."""
        if not self.is_hermitian or self.on_host is None:
            return -self.norm * self.is_hermitian, self.norm
        values = np.linalg.eigvalsh(self.on_host)
        return values[0], values[-1]

    @property
    def amplitude(self) -> float:
        """The size of q that counts: an error e in G changes an observable by 4 amplitude^2 e.

        Between the eigenvalues a and b of q, a coherence has the exponent
        ``(a - b)^2 Re G + i (a^2 - b^2) Im G``. An overlap with the start, whose modes have felt no
        force, has that with b = 0.
        """
        return np.ptp([0, *self.extremes]) / 2 if self.is_hermitian else self.norm

    def products(self, statistics: Statistics) -> list[tuple[complex, dict[Hashable, Any]]]:
        """Return q as a sum of Kronecker products, with the strings among their factors."""
        names, read = self.tree.names, functools.partial(read_factor, self.tree)
        return [
            (weight, {names[node]: matrix for node, matrix in product.items()})
            for weight, q in self.terms
            for product in statistics.kronecker_products([read(*pair, "q") for pair in q], "q")
        ]

    def charge(self, charges: Charges) -> np.ndarray:
        """Return the charge of one quantum in a mode, which is what q takes from the system."""
        try:
            return -np.array(self.operator.with_charges(charges).charge)
        except ValueError:
            raise ValueError(
                f"q of coupling {self.label[1]} does not change the charge of y0 by a definite "
                "amount, so the model cannot conserve it. Take y0.without_charges()"
            ) from None


def read_couplings(
    couplings: Any, tree: Tree, parity: Any, is_damped: bool
) -> tuple[list[Coupling], Any]:
    """Return one `Coupling` for each Hermitian q with a bath, and two for each other entry.

    The second result is `parity`, or else what the tree and the q show of it.
    """
    if not isinstance(couplings, Iterable) or isinstance(couplings, Mapping):
        raise TypeError(f"couplings must be a list of pairs {_FORM}")
    found, converted, entries = [], {}, list(couplings)
    sums = [_read_terms(tree, entry, f"coupling {k}") for k, entry in enumerate(entries)]
    if parity is None:
        parity = _shown_parity(tree, [factor for terms in sums for _, q in terms for factor in q])
    statistics = Statistics(tree, parity)
    for k, ((bath, _), terms) in enumerate(zip(entries, sums)):
        if id(bath) not in converted:
            converted[id(bath)] = as_reservoir(bath, f"the bath of coupling {k}", is_damped)
        found += _read_coupling(k, converted[id(bath)], terms, statistics, parity)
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


def _read_terms(tree: Tree, entry: Any, what: str) -> list[tuple[complex, list[Factor]]]:
    if not isinstance(entry, tuple | list) or len(entry) != 2:
        raise TypeError(f"{what} must be a pair {_FORM}, in a list of such pairs")
    terms = [(1, entry[1])] if isinstance(entry[1], Mapping) else entry[1]
    is_list = isinstance(terms, list | tuple) and all(isinstance(t, list | tuple) for t in terms)
    if not (
        is_list and terms and all(len(t) == 2 and isinstance(t[1], Mapping) and t[1] for t in terms)
    ):
        raise TypeError(
            f"q of {what} must be a product {{site: matrix, ...}} of some sites, or a list of "
            "terms (coefficient, product)"
        )
    return [
        (as_coefficient(w, f"a coefficient of {what}"), read_factors(tree, q, what))
        for w, q in terms
    ]


def _read_coupling(
    k: int,
    reservoir: Reservoir,
    given: list[tuple[complex, list[Factor]]],
    statistics: Statistics,
    parity: Any,
) -> list[Coupling]:
    what, tree, terms, patterns = f"coupling {k}", statistics.tree, [], []
    for weight, q in given:
        read = [(factor.node, as_array(factor.matrix, what)) for factor in q]
        if weight and all(matrix.any() for _, matrix in read):
            statistics.require_fermions(q, what)
            odd = sum(_is_odd(statistics.signs.get(node), matrix, what) for node, matrix in read)
            _require_statistics(reservoir.is_lead, odd % 2 == 1, what)
            terms.append((weight, [(tree.names[node], matrix) for node, matrix in read]))
            patterns += [(node, (matrix != 0).tobytes()) for node, matrix in read]
    if not terms:
        return []
    spectra = reservoir.spectra
    first = Coupling(
        ("particle", k), reservoir, spectra, terms, tree, parity, True, tuple(patterns)
    )
    if len(terms) > 1:
        if first.operator.log_norm() == -math.inf:  # the terms cancel
            return []
        is_hermitian = not reservoir.is_lead and norms.is_hermitian(data_of(first.operator))
    else:
        is_hermitian = not (odd or terms[0][0].imag) and norms.are_hermitian(
            m for _, m in terms[0][1]
        )
    if is_hermitian:
        return [first]
    first = dataclasses.replace(first, spectra=spectra[:1], is_hermitian=False)
    return [
        first,
        dataclasses.replace(first, label=("hole", k), spectra=spectra[1:], terms=adjoint(terms)),
    ]


def adjoint(terms: list[tuple[complex, Factors]]) -> list[tuple[complex, Factors]]:
    """Return the adjoint of a sum of products, whose factors may anticommute."""
    return [(w.conjugate(), [(site, m.conj().T) for site, m in reversed(q)]) for w, q in terms]


def overlap(couplings: list[Coupling]) -> float:
    """Return how many couplings can act at once, so that their errors add up.

    That is a bound on the sum of all ``q^H q / |q|^2``: projectors on the states of one site count
    as one.
    """
    sums: dict[Hashable, Any] = collections.defaultdict(float)
    for coupling in couplings:
        q = coupling.on_host
        q = np.eye(coupling.tree.dims[coupling.host]) if q is None else q / coupling.norm
        sums[coupling.host] += q.conj().T @ q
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
