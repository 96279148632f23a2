"""Time QuTiP's hierarchy and OQuPy on the problems of `baths.py`, in wall time.

Each runs settings of rising cost until one meets the tolerance. OQuPy needs NumPy below 2, and so
an environment of its own; this script does not import tnflow. Run it with and without
OMP_NUM_THREADS=1, and take the better time.
"""

import argparse
import time

import numpy as np
from bath_problems import ANDERSON, FEMTOSECOND, FMO, FMO_POPULATIONS, KELVIN, OHMIC

X, Z, UP = np.array([[0, 1], [1, 0]]), np.diag([1, -1]), np.diag([1, 0])


def search(name, solve, settings, exact, tol, clock=time.perf_counter):
    """Print the settings of a peer, up to the first that meets `tol`."""
    for setting in settings:
        began = clock()
        error = abs(solve(*setting) - exact).max()
        print(f"{name} {setting}: error {error:.1e}, {clock() - began:.2f} s", flush=True)
        if error <= tol:
            return


def tempo():
    import oqupy

    def polarisation(dt, cutoff):
        density = oqupy.PowerLawSD(alpha=0.1, zeta=1, cutoff=5, cutoff_type="exponential")
        system, bath = oqupy.System(X / 2), oqupy.Bath(Z / 2, density)
        options = oqupy.TempoParameters(dt=dt, epsrel=cutoff)
        run = oqupy.tempo_compute(system, bath, UP, 0, 10, options, progress_type="silent")
        return run.expectations(Z, real=True)[1][:: round(1 / dt)]

    def extrapolated(dt, cutoff):
        return (4 * polarisation(dt / 2, cutoff) - polarisation(dt, cutoff)) / 3

    settings = [(0.5, 1e-6), (0.25, 1e-5), (0.25, 1e-6), (0.25, 1e-7)]
    search("ohmic (step, cutoff)", extrapolated, settings, OHMIC, 1e-3)


def hierarchy():
    import qutip
    from qutip.solver.heom import HEOMSolver

    def states(h, baths, depth, start, t):
        solver = HEOMSolver(h, baths, depth, options={"progress_bar": False, "nsteps": 10**5})
        return np.array([rho.diag().real for rho in solver.run(qutip.Qobj(start), t).states])

    def ohmic(terms, depth):
        exact = qutip.OhmicEnvironment(0, 0.2 * np.pi, 5, 1)
        bath = exact.approximate("esprit", np.linspace(0, 10, 500), Nr=terms)[0]
        baths = [(bath, qutip.Qobj(Z / 2))]
        return states(qutip.Qobj(X / 2), baths, depth, UP, np.arange(11)) @ [1, -1]

    def anderson(terms, depth):
        up, down = (qutip.Qobj(qutip.fdestroy(2, k).full()) for k in range(2))
        n_up, n_down = up.dag() * up, down.dag() * down
        leads = [qutip.LorentzianEnvironment(0.5, mu, 0.4, 2) for mu in (0.5, -0.5)]
        baths = [(lead.approx_by_pade(terms), c) for lead in leads for c in (up, down)]
        h, empty = 3 * n_up * n_down - n_up - n_down, np.diag([1, 0, 0, 0])
        weights = np.transpose([n_up.diag(), (n_up * n_down).diag()]).real
        return states(h, baths, depth, empty, np.arange(11) / 2) @ weights

    def fmo(kelvin, terms, depth):
        exact = qutip.DrudeLorentzEnvironment(KELVIN * kelvin, 35, 106.18)
        bath, rest = exact.approximate("pade", Nk=terms, compute_delta=True)
        pigments = [qutip.fock_dm(7, k) for k in range(7)]
        h = qutip.liouvillian(qutip.Qobj(FMO), [np.sqrt(2 * rest + 0j) * q for q in pigments])
        t = FEMTOSECOND * np.arange(0, 1001, 100)
        return states(h, [(bath, q) for q in pigments], depth, pigments[0], t)

    search("ohmic (terms, depth)", ohmic, [(7, 3), (8, 3), (9, 3), (8, 4)], OHMIC, 1e-3)
    search("anderson (terms, depth)", anderson, [(1, 2), (2, 2), (2, 3), (3, 3)], ANDERSON, 2e-3)
    for kelvin, pairs in (77, [(1, 2), (1, 3), (2, 3)]), (300, [(0, 3), (0, 4), (0, 5), (1, 4)]):
        settings = [(kelvin, *pair) for pair in pairs]
        search("FMO (kelvin, terms, depth)", fmo, settings, FMO_POPULATIONS[kelvin], 5e-3)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("program", choices=["qutip", "oqupy"])
    {"qutip": hierarchy, "oqupy": tempo}[parser.parse_args().program]()
