"""Bring the fields of a checkpoint of the versions 1 to 4 into the present form."""

from typing import Any

import numpy as np

from tnflow.equations.flows import FIELD
from tnflow.integrators.fixed_steps import MAY_BE_STUCK
from tnflow.integrators.layered_steps import IS_SCHMIDT, LACKS_LAYER
from tnflow.storage.contents import METHODS, Snapshot, numbers_in

# Among the calls, the values of a field on the start.
FIELD_AT_START = f"{FIELD} on the start"
# The `dt` of a problem whose fixed-step method was given none, and did not yet measure its steps.
UNMEASURED = "one step for each time"


def migrated(fields: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of a checkpoint of any version as version 5 has them."""
    if "calls" in fields:
        return fields
    probes, names = fields["probes"], {name for _, values in fields["probes"] for name in values}
    calls = {
        FIELD_AT_START if name == FIELD else name: (
            np.array([t for t, values in probes if name in values], float),
            np.concatenate([values[name] for _, values in probes if name in values]),
        )
        for name in sorted(names)
    }
    witnesses = []
    if fields["witness"] is not None:
        row, state = fields["witness"]
        if type(row) is not int or not 0 <= row < len(fields["t"]):
            raise ValueError("witness must be one of the observations")
        seen = {("observe", name): numbers_in(x[row]) for name, x in fields["observed"].items()}
        witnesses.append((float(fields["t"][row]), state or fields["state"], seen))
    problem = fields["problem"]
    if problem.get("method") in METHODS and problem.get("equation") != "Curve":
        problem = {"dt": UNMEASURED} | problem
    fields = {"series": None, "result": None} | fields
    fields |= {"problem": problem, "calls": calls, "witnesses": witnesses, "seed": 0}
    fields["control"] = fields["control"] | {MAY_BE_STUCK: 1.0}
    if IS_SCHMIDT not in fields["control"] or fields["twin"] is None:
        return fields
    # TEBD had the state from which it goes on as its twin.
    return fields | {
        "state": fields["twin"],
        "twin": None,
        "log_factor": fields["control"]["log_factor"],
        "control": fields["control"] | {LACKS_LAYER: 1.0},
        "result": Snapshot.from_fields(fields).solution(),
    }
