"""The rewrites of which integrators are made.

A method's ``schedule(state)`` is a list of these values. They act on the *centre*: the one tensor
of the network that is not an isometry. A rewrite that names another node first carries the centre
there, by QR factorisations that leave the state as it is.
"""

from tnflow.network.rewrites import (
    Absorb,
    Augment,
    Bond,
    Bridge,
    Evolve,
    Expand,
    Fill,
    Gates,
    Merge,
    Pair,
    Repeat,
    Split,
    Subdivide,
    Truncate,
    compose,
    symmetric,
)

__all__ = [
    "Absorb",
    "Augment",
    "Bond",
    "Bridge",
    "Evolve",
    "Expand",
    "Fill",
    "Gates",
    "Merge",
    "Pair",
    "Repeat",
    "Split",
    "Subdivide",
    "Truncate",
    "compose",
    "symmetric",
]
