"""Time integration of tensor networks by projector splitting."""

from tnflow import models, rewrites
from tnflow.accuracy.method import Converged
from tnflow.baths.environments import Bath, Lead
from tnflow.baths.model import with_baths
from tnflow.drawing.storyboard import draw_schedule
from tnflow.equations.circuit import Circuit
from tnflow.equations.kinds import Curve, Field, Linear, Schrodinger
from tnflow.equations.lindblad import Heisenberg, Lindblad
from tnflow.equations.master import Master
from tnflow.errors import ConvergenceError
from tnflow.evolution import evolve, trajectory
from tnflow.expressions.lazy import lazy
from tnflow.expressions.sparse import Sparse
from tnflow.graphs.operator import GraphOperator
from tnflow.graphs.state import GraphState
from tnflow.infinite.operator import InfiniteMPO
from tnflow.infinite.state import InfiniteMPS
from tnflow.integrators.adaptive.method import Adaptive
from tnflow.integrators.bug import BUG
from tnflow.integrators.projection import project, retract
from tnflow.integrators.splitting import Splitting
from tnflow.integrators.tebd import TEBD
from tnflow.integrators.two_site import TwoSite
from tnflow.interop.mctdh.job import read_mctdh
from tnflow.interop.quimb import from_quimb, to_quimb
from tnflow.interop.tenpy import from_tenpy, to_tenpy
from tnflow.interpolation.cross import cross
from tnflow.jobs.correlator import correlator
from tnflow.jobs.monte_carlo import monte_carlo
from tnflow.jobs.spectra import spectrum
from tnflow.jobs.steady import steady_state
from tnflow.jobs.thermal import thermal_state
from tnflow.network.network import Network
from tnflow.network.tensor import Tensor
from tnflow.runs.planning import plan
from tnflow.runs.solution import Solution
from tnflow.solvers.dmrg import eigenstates, ground_state
from tnflow.solvers.linear import solve
from tnflow.solvers.newton_schulz import inverse
from tnflow.storage.files import load, save
from tnflow.tensors.build import qtt
from tnflow.tensors.build.diagonal import diag
from tnflow.tensors.measure.braket import braket
from tnflow.tensors.operator import MPO, TreeOperator
from tnflow.tensors.state import MPS, TreeState
from tnflow.tensors.symmetry.charges import Charges

__version__ = "0.1.0"

__all__ = [
    "BUG",
    "MPO",
    "MPS",
    "TEBD",
    "Adaptive",
    "Bath",
    "Charges",
    "Circuit",
    "Converged",
    "ConvergenceError",
    "Curve",
    "Field",
    "GraphOperator",
    "GraphState",
    "InfiniteMPO",
    "InfiniteMPS",
    "Heisenberg",
    "Lead",
    "Lindblad",
    "Linear",
    "Master",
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
    "correlator",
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
    "monte_carlo",
    "plan",
    "project",
    "qtt",
    "read_mctdh",
    "retract",
    "rewrites",
    "save",
    "solve",
    "spectrum",
    "steady_state",
    "thermal_state",
    "to_quimb",
    "to_tenpy",
    "trajectory",
    "with_baths",
]
