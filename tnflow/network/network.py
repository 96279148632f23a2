"""A network of named tensors on any graph: composition, contraction and rewrites."""

import functools
import itertools
import reprlib
from collections.abc import Hashable, Iterable, Mapping
from concurrent.futures import Executor
from types import MappingProxyType
from typing import Any

import networkx as nx
from numpy.typing import ArrayLike

from tnflow.network import labels
from tnflow.network.contraction import Contraction
from tnflow.network.paths import Optimizer
from tnflow.network.plan import Plan
from tnflow.network.tensor import Tensor, as_labels, factorised


class Network:
    """Named tensors, joined wherever they have an index in common.

    An index that occurs once is open. Every other index is summed: a bond between two tensors,
    a trace within one, or an index on three or more. Loops are allowed.

    `split`, `merge`, `replace` and `rename` work in place, and change nothing if they fail.

    Parameters
    ----------
    tensors : mapping or Network
        ``{name: Tensor}`` with any hashable names, or a network to take the tensors from.

    Examples
    --------
    >>> net = Network({"a": Tensor([[1, 2], [3, 4]], "ij"), "x": Tensor([1, 1], "j")})
    >>> net.contract().data
    array([3., 7.])
    """

    # Subclasses may supply `_tensors` lazily and skip __init__, so all else derives from it.
    _tensors: labels.Tensors
    # Without this, Python would iterate by trying net[0], net[1], ...
    __iter__ = None

    def __init__(self, tensors: "Mapping[Any, Tensor] | Network") -> None:
        self._tensors = labels.checked(
            tensors._tensors if isinstance(tensors, Network) else tensors
        )

    @property
    def tensors(self) -> Mapping[Hashable, Tensor]:
        """A read-only mapping from the name of each node to its tensor."""
        return MappingProxyType(self._tensors)

    @property
    def open_indices(self) -> tuple[Hashable, ...]:
        """The indices that occur exactly once, in order of appearance."""
        return self._open_indices

    @property
    def graph(self) -> nx.Graph:
        """A new networkx graph of the nodes; changing it does not change the network.

        Each node has its ``"tensor"``, and each edge the tuple of ``"indices"`` that its ends
        share. A trace is a self-loop, and an index on several nodes links each pair of them.
        """
        graph = nx.Graph()
        graph.add_nodes_from((name, {"tensor": tensor}) for name, tensor in self._tensors.items())
        for index, nodes in labels.carriers(self._tensors).items():
            for a, b in itertools.combinations(nodes, 2):
                shared = graph.edges[a, b]["indices"] if graph.has_edge(a, b) else ()
                if index not in shared:
                    graph.add_edge(a, b, indices=(*shared, index))
        return graph

    def __getitem__(self, name: Any) -> Any:
        """Return the tensor of the node `name`."""
        return self._tensors[name]

    def __or__(self, other: "Network") -> "Network":
        """Return both networks as one, joined along the open indices that they have in common.

        An inner index or a node name that would clash becomes ``(label, 1)``, or ``(label, 2)``
        if that is taken, and so on.
        """
        if not isinstance(other, Network):
            return NotImplemented
        return Network(labels.joined(self._tensors, other._tensors))

    def contract(
        self,
        output: Iterable[Hashable] | None = None,
        *,
        optimize: Optimizer = "auto",
        memory_limit: float | None = None,
        executor: Executor | None = None,
    ) -> Tensor:
        """Sum over all indices that are not in `output`, at the cost that `plan` reports.

        Parameters
        ----------
        output : sequence of hashable, optional
            The indices of the result, `open_indices` by default. It must have every open index,
            and may have inner ones, which are then not summed.
        optimize : str, optimizer or list of tuple, optional
            The name of an opt_einsum optimizer, an optimizer object (cotengra's too), or a path.
            An object searches on every call; the plans of names and paths are cached.
        memory_limit : float, optional
            Bytes of arrays that one process or task may hold beside the network's tensors.
            Indices are sliced until the contraction fits.
        executor : concurrent.futures.Executor, optional
            Where to compute the slices. The order of summation is fixed.

        Returns
        -------
        Tensor

        Raises
        ------
        ValueError
            If the contraction cannot fit in memory, or in `memory_limit`.
        ConvergenceError
            If the result is too large for a float. Partial products may be of any magnitude.
        """
        return self._contraction.run(self._output(output), optimize, memory_limit, executor)

    def plan(
        self,
        output: Iterable[Hashable] | None = None,
        *,
        optimize: Optimizer = "auto",
        memory_limit: float | None = None,
    ) -> Plan:
        """Return what `contract` would do with these arguments, without doing it.

        Returns
        -------
        Plan
            Printable, with the attributes ``path``, ``flops``, ``peak_bytes`` and ``slices``.
        """
        return self._contraction.plan(self._output(output), optimize, memory_limit)

    def split(
        self,
        node: Hashable,
        indices: Iterable[Hashable],
        *,
        into: Iterable[Hashable],
        bond: Hashable = None,
        rank: int | None = None,
        tol: float | None = None,
    ) -> float:
        """Factorise a node in place: by QR, or by truncated SVD if `rank` or `tol` is given.

        Parameters
        ----------
        node : hashable
            The node to split.
        indices : sequence of hashable
            The indices that go to the first factor, which is an isometry onto the new bond.
        into : pair of hashable
            The names of the two factors.
        bond : hashable, optional
            The label of the new bond; by default an unused ``("bond", k)``.
        rank : int, optional
            The largest size of the bond.
        tol : float, optional
            The relative error that the truncation may cause in this node's tensor.

        Returns
        -------
        float
            The relative error made in this node's tensor.
        """
        tensor, names = self._node(node), as_labels(into, "into")
        if len(names) != 2 or names[0] == names[1]:
            raise ValueError(f"into must be two different names, not {into!r}")
        taken = labels.carriers(self._tensors)
        if bond is None:
            bond = labels.unused("bond", taken)
        elif bond in taken:
            raise ValueError(f"the index {bond!r} is in use; choose another label for bond")
        first, second, error = factorised(tensor, as_labels(indices, "indices"), bond, rank, tol)
        self._rewrite(labels.substituted(self._tensors, {node}, dict(zip(names, (first, second)))))
        return error

    def merge(self, *nodes: Hashable, into: Hashable = None) -> None:
        """Contract some nodes into one, in place.

        Parameters
        ----------
        *nodes : hashable
            The nodes to merge. Indices that are open or that other nodes carry are kept.
        into : hashable, optional
            The name of the new node; by default the first of `nodes`.
        """
        parts = {name: self._node(name) for name in nodes}
        if not nodes or len(parts) < len(nodes):
            raise ValueError(f"merge needs the names of distinct nodes, not {nodes}")
        everywhere = labels.carriers(self._tensors)
        kept = tuple(
            index
            for index, inside in labels.carriers(parts).items()
            if len(inside) == 1 or len(inside) < len(everywhere[index])
        )
        merged = {nodes[0] if into is None else into: Contraction(parts).run(kept)}
        self._rewrite(labels.substituted(self._tensors, parts, merged))

    def replace(self, node: Hashable, tensor: Tensor | ArrayLike) -> None:
        """Give a node another tensor, in place.

        Parameters
        ----------
        node : hashable
            The node to change.
        tensor : Tensor or array_like
            An array keeps the indices of the node; a `Tensor` brings its own.
        """
        indices = self._node(node).indices
        new = tensor if isinstance(tensor, Tensor) else Tensor(tensor, indices)
        self._rewrite(self._tensors | {node: new})

    def rename(
        self, indices: Mapping[Any, Any] | None = None, *, nodes: Mapping[Any, Any] | None = None
    ) -> None:
        """Change labels in place, all at once, so that they can also be swapped.

        Parameters
        ----------
        indices, nodes : mapping, optional
            ``{old: new}``. Two indices, or two nodes, cannot end with the same label.
        """
        indices = labels.checked_renaming(indices, labels.carriers(self._tensors), "index")
        nodes = labels.checked_renaming(nodes, self._tensors, "node")
        self._rewrite(labels.relabelled(self._tensors, indices, nodes))

    def copy(self) -> "Network":
        """Return a network to rewrite independently. Tensors are immutable, so none is copied."""
        return Network(self)

    def conj(self) -> "Network":
        """Return the complex conjugate, with the same names and indices."""
        return Network({n: Tensor._wrap(t.data.conj(), t.indices) for n, t in self.tensors.items()})

    def draw(self, ax: Any = None) -> Any:
        """Draw the network with matplotlib, on the axes `ax` or on new ones, and return them."""
        from tnflow.io.drawing import draw_network

        return draw_network(self, ax)

    def __getstate__(self) -> dict[str, Any]:
        # The cached contraction holds the arrays without their Tensors, which keep them read-only.
        return {key: value for key, value in vars(self).items() if key != "_contraction"}

    def __repr__(self) -> str:
        count = len(self._tensors)
        return (
            f"<Network of {count} tensor{'s' * (count != 1)}, "
            f"open indices {reprlib.repr(self.open_indices)}>"
        )

    @functools.cached_property
    def _open_indices(self) -> tuple[Hashable, ...]:
        return tuple(i for i, nodes in labels.carriers(self._tensors).items() if len(nodes) == 1)

    @functools.cached_property
    def _contraction(self) -> Contraction:
        return Contraction(self._tensors)

    def _output(self, output: Iterable[Hashable] | None) -> tuple[Hashable, ...]:
        if output is None:
            return tuple(self.open_indices)
        return self._contraction.checked_output(output)

    def _node(self, name: Hashable) -> Tensor:
        if not isinstance(name, Hashable) or name not in self._tensors:
            known = reprlib.repr(list(self._tensors))
            raise ValueError(f"the network has no node {name!r}; its nodes are {known}")
        return self._tensors[name]

    def _rewrite(self, tensors: labels.Tensors) -> None:
        self._tensors = labels.checked(tensors)
        for cache in ("_open_indices", "_contraction"):
            vars(self).pop(cache, None)
