"""Switch off each rule of `Adaptive` that exists only to save time, and show what that costs.

A rule stays only while its problem takes at least a tenth longer without it. Times are processor
seconds on one thread, and the better of two runs.
"""

import argparse
import time
from unittest import mock

import accuracy
import numpy as np
import precision
import stiff
from threadpoolctl import threadpool_limits

import tnflow as tn
from tnflow.equations.linear_flow import LinearFlow
from tnflow.integrators import basis_updates
from tnflow.integrators.adaptive import control


def quench():
    return *precision.free_fermions()[:3], 1e-3


def driven():
    return *precision.driven()[:3], 1e-5


def dissipative():
    return *accuracy.dissipative()[:3], 1e-3


def heat():
    x = stiff.interval(2**15)[0]
    start, source = 1.0 * ((x > 0.25) & (x < 0.5)), 50 * np.exp(-200 * (x - 0.7) ** 2)
    a = -((2**15 + 1) ** 2) * tn.qtt.laplacian(15)
    return tn.Linear(a, tn.qtt.from_vector(source, tol=1e-9)), tn.qtt.from_vector(start), 0.01, 1e-3


def allen_cahn():
    basis = tn.models.FourierBasis(64, box=(0, 2 * np.pi))
    linear = tn.MPO.from_terms([(-0.1, {axis: basis.momentum(2)}) for axis in range(3)], [64] * 3)
    field = tn.Field(lambda t, y: y - tn.lazy(y) ** 3, linear=linear)
    return field, stiff.cells(basis.grid), 4, 1e-3


# For each rule its module, the values that switch it off, and problems on which it should matter.
RULES = {
    "late": (control, {"_LATE": 0.0}, [quench, driven]),
    "reserve": (control, {"_RESERVE": 0.0}, [quench, driven]),
    "overrun": (control, {"_OVERRUN": 1.0}, [quench, driven]),
    "fineness": (control, {"_FINEST": 0.1, "_COARSEST": 0.1}, [quench]),
    "damping": (LinearFlow, {"only_damps": False}, [dissipative]),
    "picard": (basis_updates, {"_PICARD_GAIN": 1.0}, [allen_cahn]),
    "layer": (basis_updates.BasisUpdates, {"_has_layer": False}, [heat]),
}


def cost(problem):
    equation, y0, end, tol = problem()
    seconds = []
    for _ in range(2):
        began = time.process_time()
        run = tn.evolve(equation, y0, [0, end], method=tn.Adaptive(tol), progress=False)
        seconds.append(time.process_time() - began)
    return np.array([min(seconds), run.stats["products"] or np.nan])


@threadpool_limits.wrap(limits=1)
def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rules", nargs="*", default=RULES, help=f"some of {', '.join(RULES)}")
    usual = {}
    stiff.header("Rule", "Problem", "s", "Time without", "Products without")
    for name in parser.parse_args().rules:
        module, values, problems = RULES[name]
        for problem in problems:
            if problem not in usual:
                usual[problem] = cost(problem)
            with mock.patch.multiple(module, **values):
                ratios = cost(problem) / usual[problem]
            cells = f"{usual[problem][0]:.1f}", *(f"{ratio:.2f}×" for ratio in ratios)
            stiff.row(name, problem.__name__, *cells)


if __name__ == "__main__":
    main()
