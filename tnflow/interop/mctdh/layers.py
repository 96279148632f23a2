"""The tree of a job: that of multilayer MCTDH, or one that suits the couplings."""

import dataclasses
import itertools
import re
from collections.abc import Collection, Hashable, Iterator

import networkx as nx

from tnflow.interop.mctdh.matrices import Terms
from tnflow.interop.mctdh.sections import Section
from tnflow.interop.mctdh.text import Line, whole_number
from tnflow.models.arrangement import arrange

# `arrange` costs n^3 for each coupling of a site, so it sees only so many points of a finer grid.
_COARSE_POINTS = 128
_LAYER = re.compile(r"(?<![^\s\]])([0-9]{1,6})\s*+>")
_LEAF = re.compile(r"\[([^][]*+)\]")


@dataclasses.dataclass
class _Branch:
    line: Line
    expected: int
    children: list[Hashable]


def choose_tree(terms: Terms, dims: dict[Hashable, int]) -> nx.Graph:
    """Return a tree that keeps strongly coupled modes close."""
    steps = {mode: -(-size // _COARSE_POINTS) for mode, size in dims.items()}
    if max(steps.values()) > 1:
        fine = {id(m): (steps[mode], m) for _, factors in terms for mode, m in factors.items()}
        coarse = {key: matrix[::step, ::step] for key, (step, matrix) in fine.items()}
        terms = [(c, {mode: coarse[id(m)] for mode, m in term.items()}) for c, term in terms]
    return arrange(terms, {mode: -(-size // steps[mode]) for mode, size in dims.items()})


def read_tree(section: Section, modes: Collection[str]) -> nx.Graph:
    """Return a tree of degree 3 that has a bond wherever the file's tree has one.

    Combined modes become a chain that hangs from their place, and a node with many children
    becomes several. Nodes without a site are numbered. The ranks in the file are not used.
    """
    graph, numbers = nx.Graph(), itertools.count()
    branches: list[_Branch] = []
    for layer, line in _nodes(section.lines):
        if layer != len(branches) or (graph and not branches):
            raise line.error(f"{layer}>", "does not fit the numbers of children above it")
        if not (leaf := _LEAF.fullmatch(line.text)):
            ranks = line.text.replace(",", " ").split() or [""]
            for rank in ranks:
                whole_number(rank, line, "a rank")
            branches.append(_Branch(line, len(ranks), []))
            continue
        combined = leaf[1].replace(",", " ").split() or [""]
        for mode in combined:
            if mode not in modes or mode in graph:
                raise line.error(mode, "is in the tree twice" if mode in graph else "has no basis")
            graph.add_node(mode)
        nx.add_path(graph, combined)
        top: Hashable = combined[0]
        while branches:
            branches[-1].children.append(top)
            if len(branches[-1].children) < branches[-1].expected:
                break
            children = branches.pop().children
            top = _join(graph, children, numbers, is_root=not branches)
    if branches:
        line, found = branches[-1].line, len(branches[-1].children)
        raise line.error(line.text, f"announces more children than the {found} that follow")
    for mode in modes:
        if mode not in graph:
            raise section.header.error(mode, "has a basis, but no place in the tree")
    return graph


def _nodes(lines: list[Line]) -> Iterator[tuple[int, Line]]:
    """Yield the layer and the text of each node; a line may hold several."""
    for line in lines:
        before, *parts = _LAYER.split(line.text)
        if before:
            raise line.error(before, "is not a node such as '1> 4 4' or '2> [x y]'")
        for layer, text in zip(parts[::2], parts[1::2]):
            yield int(layer), line._replace(text=text.strip())


def _join(
    graph: nx.Graph, tops: list[Hashable], numbers: Iterator[int], *, is_root: bool
) -> Hashable:
    """Join subtrees in pairs until one is left, and return its top."""
    while len(tops) > 1:
        if is_root and len(tops) == 2:
            graph.add_edge(*tops)
            break
        joined: list[Hashable] = []
        for pair in zip(tops[::2], tops[1::2]):
            joined.append(next(numbers))
            graph.add_edges_from((joined[-1], top) for top in pair)
        tops = joined + tops[2 * len(joined) :]
    return tops[0]
