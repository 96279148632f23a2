"""Time integration of tensor networks by projector splitting."""

from tnflow import models, rewrites
from tnflow.drawing.storyboard import draw_schedule
from tnflow.dynamics.adaptive import Adaptive
from tnflow.dynamics.equations import Curve, Field, Linear, Schrodinger
from tnflow.dynamics.lindblad import Lindblad
from tnflow.dynamics.methods import BUG, Splitting, TwoSite
from tnflow.dynamics.planning import plan
from tnflow.dynamics.projection import project, retract
from tnflow.dynamics.solution import Solution
from tnflow.dynamics.spectra import spectrum
from tnflow.errors import ConvergenceError
from tnflow.evolution import evolve, trajectory
from tnflow.formats import qtt
from tnflow.formats.braket import braket
from tnflow.formats.charges import Charges
from tnflow.formats.diagonal import diag
from tnflow.formats.lazy import lazy
from tnflow.formats.operator import MPO, TreeOperator
from tnflow.formats.sparse import Sparse
from tnflow.formats.state import MPS, TreeState
from tnflow.interop.mctdh.job import read_mctdh
from tnflow.interop.quimb import from_quimb, to_quimb
from tnflow.interop.tenpy import from_tenpy, to_tenpy
from tnflow.network.network import Network
from tnflow.network.tensor import Tensor
from tnflow.solvers.cross import cross
from tnflow.solvers.dmrg import eigenstates, ground_state
from tnflow.solvers.linear import solve
from tnflow.solvers.newton_schulz import inverse
from tnflow.storage.files import load, save

__version__ = "0.1.0"

__all__ = [
    "BUG",
    "MPO",
    "MPS",
    "Adaptive",
    "Charges",
    "ConvergenceError",
    "Curve",
    "Field",
    "Lindblad",
    "Linear",
    "Network",
    "Schrodinger",
    "Solution",
    "Sparse",
    "Splitting",
    "Tensor",
    "TreeOperator",
    "TreeState",
    "TwoSite",
    "braket",
    "cross",
    "diag",
    "draw_schedule",
    "eigenstates",
    "evolve",
    "from_quimb",
    "from_tenpy",
    "ground_state",
    "inverse",
    "lazy",
    "load",
    "models",
    "plan",
    "project",
    "qtt",
    "read_mctdh",
    "retract",
    "rewrites",
    "save",
    "solve",
    "spectrum",
    "to_quimb",
    "to_tenpy",
    "trajectory",
]
