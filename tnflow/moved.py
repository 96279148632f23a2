"""Let pickles open that name a class by the module in which an earlier release had it."""

import importlib
import sys

_NOW_IN = {
    "dynamics": "tnflow.integrators",
    "dynamics.adaptive": "tnflow.integrators.adaptive.method",
    "dynamics.equations": "tnflow.equations.kinds",
    "dynamics.lindblad": "tnflow.equations.lindblad",
    "dynamics.methods": "tnflow",
    "dynamics.solution": "tnflow.runs.solution",
    "formats": "tnflow.tensors",
    "formats.charges": "tnflow.tensors.symmetry.charges",
    "formats.lazy": "tnflow.expressions.lazy",
    "formats.operator": "tnflow.tensors.operator",
    "formats.sparse": "tnflow.expressions.sparse",
    "formats.state": "tnflow.tensors.state",
    "formats.tree": "tnflow.tensors.tree",
    "linalg": "tnflow.arrays",
    "linalg.charged": "tnflow.arrays.charged",
    "linalg.layouts": "tnflow.arrays.layouts",
    "linalg.legs": "tnflow.arrays.legs",
    "linalg.patterns": "tnflow.arrays.patterns",
}

sys.modules.update({f"tnflow.{old}": importlib.import_module(new) for old, new in _NOW_IN.items()})
