"""Exciton transfer in the Fenna-Matthews-Olson complex.

An exciton starts on the first of seven pigments, each of which has a Drude bath of its own at 77 K.
It beats between the first two, and leaks towards the third. The dots are from QuTiP's hierarchical
equations of motion, which are good to 1e-4, and much faster on so small and smooth a model.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import tnflow as tn

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="a short time")
parser.add_argument("--output", default="fmo.png", help="where to save the figure")
args = parser.parse_args()
end, spacing, tol = (50, 50, 0.1) if args.quick else (300, 10, 2e-2)

# Energies are in 1/cm. In those units, these are one kelvin and one femtosecond.
KELVIN, FEMTOSECOND = 0.695034800, 1.883651567e-4
H = np.diag([200.0, 320, 0, 110, 270, 420, 230])
H[np.triu_indices(7, 1)] = H.T[np.triu_indices(7, 1)] = [
    -87.7, 5.5, -5.9, 6.7, -13.7, -9.9, 30.8, 8.2, 0.7, 11.8, 4.3,
    -53.5, -2.2, -9.6, 6.0, -70.7, -17.0, -63.3, 81.1, -1.3, 39.7,
]  # fmt: skip
# The populations at 0, 50, ..., 300 fs.
HIERARCHY = [
    [1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0],
    [0.5446, 0.4217, 0.0114, 0.0046, 0.0066, 0.0074, 0.0036],
    [0.5174, 0.4066, 0.036, 0.0088, 0.023, 0.0031, 0.0052],
    [0.8023, 0.101, 0.036, 0.0205, 0.015, 0.0159, 0.0093],
    [0.6147, 0.2526, 0.0469, 0.0314, 0.0348, 0.0087, 0.0109],
    [0.5696, 0.2662, 0.0671, 0.0377, 0.0386, 0.0087, 0.0121],
    [0.6789, 0.1405, 0.0793, 0.0469, 0.0294, 0.0101, 0.0149],
]

pigments, t = np.eye(7), np.arange(0, end + 1, spacing)
bath = tn.Bath.drude(reorganisation=35, cutoff=106.18, temperature=77 * KELVIN)
model = tn.with_baths(
    tn.MPO.from_dense(H, [7]),  # one site, whose states say where the exciton is
    tn.MPS.product([pigments[0]]),
    [(bath, {0: np.diag(pigment)}) for pigment in pigments],
    duration=end * FEMTOSECOND,
    tol=tol,
)
solution = tn.evolve(
    model.equation,
    model.start,
    t * FEMTOSECOND,
    method=tn.Converged(tol),
    observe={"populations": lambda t, y: y.density_matrix([0]).diagonal().real},
)
populations, bars = solution.observed["populations"], solution.observed_error["populations"]

is_known, known = t % 50 == 0, HIERARCHY[: end // 50 + 1]
print(f"largest error of the populations: {abs(populations[is_known] - known).max():.1e}")

figure, ax = plt.subplots(figsize=(8, 4.5), layout="constrained")
for pigment, (values, bar) in enumerate(zip(populations.T, bars.T), 1):
    ax.plot(t, values, label=f"pigment {pigment}")
    ax.fill_between(t, values - bar, values + bar, alpha=0.3)
ax.plot(t[is_known], known, "k.")[0].set_label("hierarchy")
ax.set(xlabel="time (fs)", ylabel="population", title="FMO at 77 K")
figure.legend(loc="outside right center")
figure.savefig(args.output, dpi=150)
