"""A system with its baths and leads, as a hierarchy of damped modes.

Each exponent ``exp(-z t)`` of a coupling q is a mode b, with the coefficients l and r of
`Exponents`. It adds to the generator of the system's density operator

    -z b^H b - i b^H (l q_L P - r q_R) / s - i s b (P q^H_L - q^H_R),

where L and R multiply from the left and from the right, and s is any scale. For bosons P is 1. For
fermions it is the parity from both sides, and the modes anticommute.
"""

import collections
import functools
import itertools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from tnflow.baths.couplings import Coupling, overlap
from tnflow.baths.environments import Lines
from tnflow.baths.equation import require_within
from tnflow.baths.exponents import Exponents, exponents_of
from tnflow.baths.fit import response_rate
from tnflow.baths.layout import tree_with
from tnflow.baths.levels import DOUBT, ModeSite, Rim, combined, errors_at_rims
from tnflow.baths.motion import Motion, System
from tnflow.equations.hierarchy import MORE_LEVELS, Hierarchy
from tnflow.equations.kinds import kicks_of
from tnflow.equations.lindblad import Lindblad, parts_of_system
from tnflow.errors import Doubt
from tnflow.tensors.arithmetic.superoperators import between
from tnflow.tensors.build.fermions import Statistics
from tnflow.tensors.build.terms import Term
from tnflow.tensors.operator import operator_from_terms
from tnflow.tensors.state import TreeState

# The parts of tol that go to the exponents and to the levels.
_FOR_MODES, _FOR_LEVELS = 0.5, 0.5
# The most states on a site, unless one mode needs more.
_LARGEST_SITE = 40
# So many sites are faster as a chain than on junctions.
_TWIG = 4
# A sum of Kronecker products on the vectorised sites of the system.
_Map = list[tuple[complex, dict[Hashable, Any]]]


def hierarchy(
    system: Lindblad, couplings: list[Coupling], parity: Any, duration: float, tol: float
) -> Hierarchy:
    """Return the equation of a system with damped modes that stand for its `couplings`."""
    (tree, operators, pulses), kicks = parts_of_system(system), len(kicks_of(system))
    # An echo adds up the errors of the line shape between all pairs of its pulses.
    share = tol / max(1, overlap(couplings)) / math.sqrt(1 + 2 * kicks)
    statistics = Statistics(tree, parity)
    signs = {tree.names[node]: np.kron(sign, sign) for node, sign in statistics.signs.items()}
    groups = collections.defaultdict(list)  # equal baths, as in an aggregate, share one fit
    firsts: dict[int, Coupling] = {}
    for c in couplings:
        first = firsts.setdefault(c.label[1], c)
        if np.ptp(first.extremes):  # or q is a number, which the system cannot feel
            groups[id(c.reservoir), c.is_hermitian, first.extremes].append(c)
    moving, terms, settles = System(operators, duration, pulses), list[Term](), True
    sites: dict[Hashable, ModeSite] = {}
    rims: dict[Hashable, Rim] = {}
    for group in groups.values():
        particles = [c for c in group if c.label[0] == "particle"]
        motion = _motion(moving, particles, parity)
        found = _exponents(particles[0], motion, duration, _FOR_MODES * share)
        found = found.at(np.argsort(abs(found.rates - 1j * motion.centre)))
        means = _occupations(particles[0], found, motion, duration, kicks)
        settles &= means @ np.exp(-found.rates.real * duration) < share
        # As in the fit, less accuracy will do once the coherences have decayed.
        lasting = duration / math.sqrt(1 + means @ found.rates.real * duration)
        phases = abs(found.rates - 1j * motion.centre) * lasting
        most = 1 if group[0].is_lead else math.inf
        error = _FOR_LEVELS * share / (len(means) or 1)
        runs = [*combined(phases, means, error, most, _LARGEST_SITE)]
        for c in group:
            modes = found if c in particles else found.adjoint()
            maps = _maps(c, statistics, signs if c.is_lead else {})
            terms += _white_noise(maps, modes.white)
            for j, (part, quanta) in enumerate(runs):
                some, name = modes.at(part), (*c.label, j)
                lines = Lines(-1j * some.rates, _squared_scales(particles[0], some))
                string = (
                    {k: site.parity() for k, site in sites.items() if site.coupling.is_lead}
                    if c.is_lead
                    else {}
                )
                sites[name] = ModeSite(c, lines, means[part], quanta)
                terms += _terms(name, sites[name], some, maps, string)
                rims[name] = sites[name].rim(lasting)
    watch = functools.partial(_watch, rims, duration, tol)
    return Hierarchy(
        system,
        statistics.tree,
        tree_with(tree, sites, _TWIG),
        terms,
        watch,
        duration,
        bool(settles),
    )


def _motion(system: System, couplings: Sequence[Coupling], parity: Any) -> Motion:
    """Return a motion that covers all of some couplings, at the cost of one."""
    first, random = couplings[0], np.random.default_rng(0)
    if not first.reservoir.spectra:
        return system.motion(first.operator, first.amplitude)
    # With equal weights, the projectors of an aggregate would add up to a constant.
    weights = [1, *(random.choice([-1, 1]) * random.uniform(1, 1.3) for _ in couplings[1:])]
    terms = [(w * weight, q) for w, c in zip(weights, couplings) for weight, q in c.terms]
    return system.motion(operator_from_terms(first.tree, terms, parity), first.amplitude)


def _exponents(coupling: Coupling, motion: Motion, duration: float, share: float) -> Exponents:
    reservoir, strength = coupling.reservoir, (2 * coupling.amplitude) ** 2
    if reservoir.exponents is not None:
        return _as_given(reservoir.exponents, coupling.is_hermitian)
    takes, gives = ([spectrum] for spectrum in reservoir.spectra)
    ket, bra = [takes + gives] * 2 if coupling.is_hermitian else (takes, gives)
    rate = response_rate(reservoir.spectra, motion.centre, coupling.norm, duration)
    return exponents_of(
        ket, bra, motion._replace(margin=motion.margin + rate), duration, share / strength, strength
    )


def _as_given(exponents: tuple[Any, Any], is_hermitian: bool) -> Exponents:
    """Return those of the ket and the bra, given as pairs, with equal rates joined."""
    ket, bra = exponents
    if bra is None:
        if not is_hermitian:
            raise ValueError(
                "a bath of bosons that is given by exponents needs a Hermitian q; for a "
                "rotating-wave coupling, pass its density"
            )
        bra = ket
    joined: dict[complex, np.ndarray] = collections.defaultdict(lambda: np.zeros(2, complex))
    for side, terms in enumerate([ket, np.conj(bra)]):
        for rate, coefficient in terms:
            same = next((z for z in joined if abs(z - rate) <= 1e-12 * abs(z)), rate)
            joined[same][side] += coefficient
    kept = {rate: pair for rate, pair in joined.items() if pair.any()}
    left, right = np.reshape([*kept.values()], (-1, 2)).T
    return Exponents(np.array([*kept], complex), left, right, np.zeros(2))


def _squared_scales(coupling: Coupling, modes: Exponents) -> np.ndarray:
    """Return the s^2 at which the terms that raise a mode are as strong as those that lower it."""
    pairs = itertools.product(coupling.extremes, repeat=2)
    raising = np.max([abs(modes.left * a - modes.right * b) for a, b in pairs], axis=0)
    return raising / np.ptp(coupling.extremes)


def _occupations(
    coupling: Coupling, modes: Exponents, motion: Motion, duration: float, kicks: int
) -> np.ndarray:
    """Estimate the occupations, as the squared displacements under the force of q(t).

    A resonance may go on for the life of a mode, but ends when the system has given its quanta.
    Each kick may displace a mode anew.
    """
    force = _squared_scales(coupling, modes) * np.ptp(coupling.extremes) ** 2
    damping, w = modes.rates.real, modes.rates.imag

    def reach(detuning: Any) -> np.ndarray:
        rate = np.hypot(damping, detuning) / (1 + np.exp(-damping * duration))
        return force / np.maximum(rate, 1 / duration) ** 2

    weaker, stronger = np.sort(abs(np.array([modes.left, modes.right])), axis=0)
    thermal = weaker / np.maximum(stronger - weaker, 1e-12 * stronger)
    resonant = np.minimum(motion.share(w) * reach(0), 1 + 2 * thermal)
    pushed = np.minimum((1 + kicks) * reach(w - motion.centre), reach(0))
    means = np.maximum(pushed, resonant)
    return np.minimum(means, 1) if coupling.is_lead else means


def _maps(coupling: Coupling, statistics: Statistics, signs: dict[Hashable, Any]) -> list[_Map]:
    """Return ``q_L P``, ``q_R``, ``P q^H_L`` and ``q^H_R``."""
    q = coupling.products(statistics)
    adjoint = [(np.conj(w), {site: m.conj().T for site, m in product.items()}) for w, product in q]
    parity: _Map = [(1, signs)]
    left, left_adjoint = ([(w, between(product, {})) for w, product in x] for x in (q, adjoint))
    right, right_adjoint = (
        [(np.conj(w), between({}, product)) for w, product in x] for x in (adjoint, q)
    )
    return [_times(left, parity), right, _times(parity, left_adjoint), right_adjoint]


def _times(first: _Map, second: _Map) -> _Map:
    return [
        (v * w, a | b | {site: a[site] @ b[site] for site in a.keys() & b.keys()})
        for (v, a), (w, b) in itertools.product(first, second)
    ]


def _scaled(factor: complex, terms: _Map, more: dict[Hashable, Any]) -> _Map:
    return [(factor * weight, product | more) for weight, product in terms]


def _white_noise(maps: list[_Map], white: np.ndarray) -> _Map:
    """Return what is left of a mode that decays at once."""
    raising = _scaled(white[0], maps[0], {}) + _scaled(-white[1], maps[1], {})
    return _times(_scaled(-1, maps[2], {}) + maps[3], raising) if white.any() else []


def _terms(
    name: Hashable, site: ModeSite, modes: Exponents, maps: list[_Map], string: dict[Hashable, Any]
) -> Iterator[Term]:
    yield -1j, {name: site.energy()}
    scales = np.sqrt(site.modes.weights)
    matrices = [site.lowering(modes.left / scales).T, site.lowering(modes.right / scales).T]
    for factor, terms, matrix in zip([-1j, 1j, -1j, 1j], maps, [*matrices, *[site.lowering()] * 2]):
        yield from _scaled(factor, terms, string | {name: matrix})


def _watch(
    rims: dict[Hashable, Rim], duration: float, tol: float, times: list[float]
) -> Callable[[TreeState], None]:
    require_within(times, duration)
    return functools.partial(_require_levels, rims, tol)


def _require_levels(rims: dict[Hashable, Rim], tol: float, vector: TreeState) -> None:
    if vector.log_norm() == -math.inf:
        return
    errors = errors_at_rims(rims, vector)
    if sum(errors.values()) > DOUBT * tol:
        raise Doubt(
            f"the damped modes of coupling {max(errors, key=errors.__getitem__)} have reached "
            f"their last levels. {MORE_LEVELS}"
        )
