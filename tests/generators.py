"""Seeded operators of the kind that users write, each with a dense matrix from NumPy alone.

They have few, structured and often equal terms, which reach shortcuts that random matrices never
do. A test takes one by its seed, and fixes the traits that it needs::

    problem = draw(seed, hermitian=True, local=True)
    result = tn.evolve(tn.Schrodinger(problem.operator), problem.start(), [0, 1])
    expected = scipy.linalg.expm(-1j * problem.matrix) @ problem.dense(problem.start())
"""

import dataclasses
import functools
import itertools
import math
import random
from typing import NamedTuple

import networkx as nx
import numpy as np
import scipy.sparse

import tnflow as tn


class Alphabet(NamedTuple):
    """The matrices of a site, and its symmetries as (charge of each state, period of each charge).

    A period of 0 means U(1). Each matrix changes each charge by a definite amount.
    """

    letters: list
    symmetries: dict
    parity: list | None = None

    @property
    def size(self):
        return len(self.letters[0])


def _counting(size, period=2):
    """The symmetries of a site whose states count particles."""
    numbers = [(k,) for k in range(size)]
    return {
        "U(1)": (numbers, (0,)),
        "Zn": (numbers, (period,)),
        "two": ([(k, k) for k in range(size)], (0, period)),
    }


def _ladder(size):
    lower = np.diag(np.sqrt(np.arange(1.0, size)), 1)
    return Alphabet([lower, lower.T, np.diag(np.arange(size) * 1.0)], _counting(size, size))


def _clock(size):
    shift, phases = np.roll(np.eye(size), 1, 0), np.exp(2j * np.pi * np.arange(size) / size)
    letters = [shift, shift.T, np.diag(phases), np.diag(phases.conj())]
    return Alphabet(letters, {"Zn": _counting(size, size)["Zn"]})


def _electron():
    c, z = np.eye(2, k=1), np.diag([1.0, -1.0])
    up, down = np.kron(np.eye(2), c), np.kron(c, z)
    letters = [up, up.T, down, down.T, up.T @ up, down.T @ down, up.T @ down, down.T @ up]
    numbers = [(0,), (1,), (1,), (2,)]
    symmetries = {
        "U(1)": (numbers, (0,)),
        "Zn": (numbers, (2,)),
        "two": ([(0, 0), (1, 0), (0, 1), (1, 1)], (0, 0)),
    }
    return Alphabet(letters, symmetries, [0, 1, 1, 0])


def _projectors(size):
    units = [np.outer(a, b) for a in np.eye(size) for b in np.eye(size)]
    species = [(k % 2, k // 2) for k in range(size)], (0, 2)
    return Alphabet(units + units[:: size + 1], _counting(size) | {"two": species})


_PAULI = [np.array([[0.0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1.0, -1])]
ALPHABETS = {
    "pauli": [Alphabet(letters, {"Zn": _counting(2)["Zn"]}) for letters in (_PAULI, _PAULI[::2])],
    "ladder": [_ladder(2), _ladder(3)],
    "clock": [_clock(3), _clock(4)],
    "fermion": [_ladder(2)._replace(parity=[0, 1])],
    "electron": [_electron()],
    "projectors": [_projectors(2), _projectors(3)],
}
# The least size at which tnflow stores a site as a sparse matrix.
SPARSE_SIZE = 200
# The values of each trait. Those that are listed twice are drawn twice as often.
TRAITS = {
    "alphabet": ["pauli", *ALPHABETS],
    "symmetry": [None, None, "U(1)", "Zn", "Zn", "two"],
    "lattice": ["chain", "chain", "ring", "tree"],
    "repeated": [True, False],
    "coefficients": ["unit", "unit", "equal", "random"],
    "form": ["built", "built", "summed", "multiplied", "rounded", "tenpy"],
    "unknown": ["state", "state", "state", "operator"],
    "sparse": [True, *[False] * 15],
    "hermitian": [True, False],
    "local": [True, *[False] * 5],
}


@dataclasses.dataclass(frozen=True, repr=False)
class Problem:
    """An operator, and all that a test needs to know about it.

    Attributes
    ----------
    traits : dict
        The value of each of `TRAITS`.
    graph, dims
        The tree, and ``{site: size}`` in the order of the dense axes.
    sites : dict
        The `Alphabet` of each site.
    terms : list
        For ``from_terms`` with `parity`. They add up to the operator, whatever its form.
    operator : MPO or TreeOperator
        It has no charges yet, and conserves `charges`.
    """

    seed: int
    traits: dict
    graph: nx.Graph
    sites: dict
    terms: list
    operator: object = None

    def __repr__(self):
        return f"<Problem {self.seed} on {self.dims}: {self.traits}>"

    @property
    def dims(self):
        return {site: alphabet.size for site, alphabet in self.sites.items()}

    @property
    def parity(self):
        return {site: a.parity for site, a in self.sites.items() if a.parity} or None

    @functools.cached_property
    def charges(self):
        """The `tn.Charges`, or None."""
        if (name := self.traits["symmetry"]) is None:
            return None
        values = {site: alphabet.symmetries[name][0] for site, alphabet in self.sites.items()}
        modulo = next(iter(self.sites.values())).symmetries[name][1]
        return tn.Charges(values if self._is_tree else list(values.values()), modulo=modulo)

    @functools.cached_property
    def matrix(self):
        """The operator as a dense matrix."""
        return sum(weight * self.product(factors) for weight, factors in self.terms)

    def product(self, factors):
        """Return the dense matrix of ``[(site, matrix), ...]``, with Jordan-Wigner strings."""
        matrices = {site: np.eye(size) for site, size in self.dims.items()}
        for site, matrix in factors:
            matrices[site] = matrices[site] @ matrix
            if _is_odd(self.sites[site], matrix):
                for earlier in itertools.takewhile(site.__ne__, self.sites):
                    signs = (-1) ** np.array(self.sites[earlier].parity or 0)
                    matrices[earlier] = matrices[earlier] * signs
        return functools.reduce(np.kron, matrices.values())

    def build(self, terms):
        """Return other terms as an operator on these sites."""
        terms = [(c, [(site, _as_stored(m)) for site, m in factors]) for c, factors in terms]
        if self._is_tree:
            return tn.TreeOperator.from_terms(self.graph, terms, self.dims, parity=self.parity)
        return tn.MPO.from_terms(terms, self.dims.values(), parity=self.parity)

    def start(self, rank=None, dtype=complex):
        """Return an unknown of norm 1 with `charges`: a product, or a random one of `rank`.

        The product is a basis state, or the projector on it if the unknown is an operator.
        """
        rng = random.Random(f"start {self.seed}")
        if self.traits["unknown"] == "operator":
            terms = [(1, self._diagonals(rng, lambda size: np.eye(size)[rng.randrange(size)]))]
            for _ in range(1, rank or 1):
                weight = rng.gauss(0, 1) * (1j if dtype is complex else 1)
                spread = self._diagonals(rng, lambda size: [rng.random() for _ in range(size)])
                terms.append((weight, spread + rng.choice(self.terms)[1]))
            start = self.build(terms)
        elif rank is None:
            vectors = {site: np.eye(n)[rng.randrange(n)] for site, n in self.dims.items()}
            start = (
                tn.TreeState.product(self.graph, vectors)
                if self._is_tree
                else tn.MPS.product(vectors.values())
            )
        else:
            options = {"seed": self.seed, "dtype": dtype, "charges": self.charges}
            if self._is_tree:
                return tn.TreeState.random(self.graph, self.dims, rank, **options)
            return tn.MPS.random(self.dims.values(), rank, **options)
        return (start.with_charges(self.charges) if self.charges else start) / start.norm()

    def dense(self, unknown):
        """Return a state as a vector, or an operator as a matrix, for `matrix` to act on."""
        array = unknown.to_dense()
        return array if self.traits["unknown"] == "operator" else array.ravel()

    def sector(self, state):
        """Tell for each basis state whether it has the charge of `state`."""
        if self.charges is None:
            return np.ones(math.prod(self.dims.values()), bool)
        symmetries = [
            alphabet.symmetries[self.traits["symmetry"]] for alphabet in self.sites.values()
        ]
        totals = np.sum([*itertools.product(*(values for values, _ in symmetries))], axis=1)
        return _is_neutral(totals - totals[np.abs(self.dense(state)).argmax()], symmetries[0][1])

    @property
    def _is_tree(self):
        return self.traits["lattice"] == "tree"

    def _diagonals(self, rng, entries):
        return [(site, np.diag(entries(size))) for site, size in self.dims.items()]


def draw(seed, *, size=256, **fixed):
    """Return the `Problem` with this seed. Any of `TRAITS` can be fixed by a keyword.

    With ``local=True`` all terms lie on the sites and edges of the tree, though the strings of
    fermions may not. The dense vector or operator that is the unknown has at most `size` entries,
    as far as two sites allow; a sparse site comes with one or two more.
    """
    assert fixed.keys() <= TRAITS.keys()
    rng = random.Random(seed)
    for _ in range(10_000):
        traits = {name: rng.choice(values) for name, values in TRAITS.items()} | fixed
        alphabet = rng.choice(ALPHABETS[traits["alphabet"]])
        if not _fit_together(traits, alphabet):
            continue
        problem = Problem(seed, traits, *_lattice(rng, traits, alphabet, size), [])
        if terms := _terms(rng, problem):
            problem = _in_form(rng, dataclasses.replace(problem, terms=terms))
            # If all terms cancel, rounding leaves mere noise, which has no symmetry.
            if traits["form"] != "rounded" or np.abs(problem.matrix).max() > 1e-10:
                return problem
    raise ValueError(f"no operator has the traits {fixed}")


def _fit_together(traits, alphabet):
    has_symmetry = traits["symmetry"] in (None, *alphabet.symmetries)
    is_plain_chain = traits["lattice"] != "tree" and not traits["sparse"]
    # The sparse site is an oscillator. Charges would make it dense.
    may_be_sparse = traits["symmetry"] is None and traits["unknown"] == "state"
    return (
        has_symmetry
        and (traits["form"] != "tenpy" or is_plain_chain)
        and (not traits["sparse"] or (may_be_sparse and alphabet.size == 2))
        and not (
            traits["local"] and (traits["lattice"] == "ring" or traits["form"] == "multiplied")
        )
    )


def _lattice(rng, traits, alphabet, size):
    """Return the tree and the alphabet of each site."""
    entries = alphabet.size ** (2 if traits["unknown"] == "operator" else 1)
    most = max(2, int(math.log(size + 0.5, entries)))
    count = rng.randint(2, 3) if traits["sparse"] else rng.randint(max(2, most - 4), most)
    graph, names = nx.path_graph(count), list(range(count))
    if traits["lattice"] == "tree":
        nodes = count + rng.randint(0, 2)  # some have no site
        graph = nx.Graph((node, rng.randrange(node)) for node in range(1, nodes))
        names = rng.sample(range(nodes), count)
    sites = dict.fromkeys(names, alphabet)
    if traits["sparse"]:
        letters = _ladder(SPARSE_SIZE).letters
        sites[rng.choice(names)] = Alphabet([m / m.max() for m in letters], {})
    return graph, sites


def _terms(rng, problem):
    """Return a few strings of letters that conserve the charges, each in one place or in all."""
    traits, terms = problem.traits, []
    common = 1 if traits["coefficients"] == "unit" else rng.choice([-1, 0.5, 0.4, 2])
    for _ in range(rng.randint(1, 4 if traits["repeated"] else 8)):
        places = _places(rng, problem)
        for _ in range(30):
            word = [rng.randrange(840) for _ in places[0]]  # a multiple of each alphabet's length
            strings = [_spelled(problem, word, sites) for sites in places]
            if strings := [factors for factors in strings if _is_allowed(problem, factors)]:
                break
        for factors in strings:
            weight = common
            if traits["coefficients"] == "random":
                weight = rng.gauss(0, 1) * rng.choice([1, 1, 1, 1j, 0.6 + 0.8j])
            terms += _with_adjoint(weight, factors) if traits["hermitian"] else [(weight, factors)]
    return terms


def _places(rng, problem):
    """Return the sites of a string, and those of its repetitions along the lattice."""
    traits, names = problem.traits, list(problem.sites)
    if traits["local"]:
        edges = [edge for edge in problem.graph.edges if set(edge) <= set(names)]
        places = rng.choice([edges, edges, []]) or [(site,) for site in names]
    else:
        length = rng.choice([1, 2, 2, 3, 3, 3, 4, 4, 5])
        span = min(len(names), length + rng.choice([0, 0, 1, 3]))
        offsets = rng.sample(range(span), min(span, length))
        offsets += rng.choices(offsets, k=length - len(offsets))
        starts = len(names) - (0 if traits["lattice"] == "ring" else max(offsets))
        places = [[names[(at + k) % len(names)] for k in offsets] for at in range(starts)]
    return places if traits["repeated"] else [rng.choice(places)]


def _spelled(problem, word, sites):
    alphabets = (problem.sites[site].letters for site in sites)
    return [(site, m[k % len(m)]) for site, m, k in zip(sites, alphabets, word)]


def _is_allowed(problem, factors):
    """Tell whether a string is even in the fermions, conserves the charges and is not zero."""
    if sum(_is_odd(problem.sites[site], matrix) for site, matrix in factors) % 2:
        return False
    if name := problem.traits["symmetry"]:
        values, periods = problem.sites[factors[0][0]].symmetries[name]
        changes = [np.subtract(values[a], values[b]) for a, b in (_entry(m) for _, m in factors)]
        if not _is_neutral(sum(changes), periods):
            return False
    by_site = ([m for other, m in factors if other == site] for site in dict(factors))
    return all(functools.reduce(np.matmul, matrices).any() for matrices in by_site)


def _is_neutral(charges, periods):
    return (charges % [period or 10**6 for period in periods] == 0).all(axis=-1)


def _entry(matrix):
    return divmod(int(np.abs(matrix).argmax()), len(matrix))


def _is_odd(alphabet, matrix):
    return bool(alphabet.parity) and len({alphabet.parity[k] for k in _entry(matrix)}) == 2


def _with_adjoint(weight, factors):
    """Return a term, and its adjoint too unless it is plainly Hermitian."""
    is_hermitian = all(np.array_equal(m, m.conj().T) for _, m in factors)
    if is_hermitian and len(dict(factors)) == len(factors) and not weight.imag:
        return [(weight, factors)]
    adjoint = [(site, matrix.conj().T) for site, matrix in reversed(factors)]
    return [(weight, factors), (weight.conjugate(), adjoint)]


def _as_stored(matrix):
    return scipy.sparse.csr_array(matrix) if len(matrix) >= SPARSE_SIZE else matrix


def _in_form(rng, problem):
    """Return the problem with its operator, made in one of the ways in which users make them."""
    terms, form = problem.terms, problem.traits["form"]
    if form == "multiplied":
        left = terms[: rng.randint(1, 4)]
        right = terms[-rng.randint(1, 4) :]
        if problem.traits["hermitian"]:
            right = [(c.conjugate(), [(k, m.conj().T) for k, m in f[::-1]]) for c, f in left]
        operator = problem.build(left) @ problem.build(right)
        terms = [(a * b, first + second) for a, first in left for b, second in right]
    elif form in ("summed", "rounded") and len(terms) > 1:
        cut, scale = rng.randrange(1, len(terms)), rng.choice([1, 1, -1, 2])
        rest = problem.build([(weight / scale, factors) for weight, factors in terms[cut:]])
        operator = problem.build(terms[:cut]) + scale * rest
    elif form == "tenpy":
        operator = _from_tenpy(problem)
    else:
        operator = problem.build(terms)
    operator = operator.round() if form == "rounded" else operator
    return dataclasses.replace(problem, terms=terms, operator=operator)


def _from_tenpy(problem):
    """Return the MPO that TeNPy's own graph of the terms gives."""
    from tenpy.linalg.charges import LegCharge
    from tenpy.networks.mpo import MPOGraph
    from tenpy.networks.site import Site
    from tenpy.networks.terms import TermList

    alphabet, names = problem.sites[0], {}
    signs = np.diag((-1.0) ** np.array(alphabet.parity or [0] * alphabet.size))
    site, strings = Site(LegCharge.from_trivial(alphabet.size), sort_charge=False), []
    for _, factors in problem.terms:
        matrices = {}
        for at, matrix in factors:
            string = dict.fromkeys(range(at * _is_odd(alphabet, matrix)), signs)
            for k, factor in (string | {at: matrix}).items():
                matrices[k] = matrices[k] @ factor if k in matrices else factor
        strings.append([])
        for at, matrix in sorted(matrices.items()):
            if (key := (matrix + 0j).tobytes()) not in names:
                names[key] = f"M{len(names)}"
                site.add_op(names[key], matrix, hc=False)
            strings[-1].append((names[key], at))
    sites = [site] * len(problem.sites)
    weights = [weight for weight, _ in problem.terms]
    takes_width = "unit_cell_width" in MPOGraph.from_term_list.__code__.co_varnames
    width = {"unit_cell_width": len(sites)} if takes_width else {}
    graph = MPOGraph.from_term_list(TermList(strings, weights), sites, "finite", **width)
    return tn.from_tenpy(graph.build_MPO())
