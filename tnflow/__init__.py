"""Time integration of tensor networks by projector splitting."""

from tnflow.errors import ConvergenceError

__version__ = "0.1.0"

__all__ = ["ConvergenceError"]
