"""Exciton transfer in the Fenna-Matthews-Olson complex.

An exciton starts on the first of seven pigments, each of which has a Drude bath of its own. It
beats between the first two and leaks towards the third, and warmer baths end the beats sooner. Each
bath is two or three damped modes. The dots are from QuTiP's hierarchy, and are good to 1e-4.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import tnflow as tn

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="a short time")
parser.add_argument("--output", default="fmo.png", help="where to save the figure")
args = parser.parse_args()
end, spacing, tol = (200, 100, 0.1) if args.quick else (1000, 20, 5e-3)

# Energies are in 1/cm. In those units, these are one kelvin and one femtosecond.
KELVIN, FEMTOSECOND = 0.695034800, 1.883651567e-4
H = np.diag([200.0, 320, 0, 110, 270, 420, 230])
H[np.triu_indices(7, 1)] = H.T[np.triu_indices(7, 1)] = [
    -87.7, 5.5, -5.9, 6.7, -13.7, -9.9, 30.8, 8.2, 0.7, 11.8, 4.3,
    -53.5, -2.2, -9.6, 6.0, -70.7, -17.0, -63.3, 81.1, -1.3, 39.7,
]  # fmt: skip
# For each temperature in kelvin, the populations at 0, 200, ..., 1000 fs.
HIERARCHY = {
    77: [
        [1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0],
        [0.6147, 0.2526, 0.0469, 0.0314, 0.0348, 0.0087, 0.0109],
        [0.5709, 0.1998, 0.1097, 0.0583, 0.035, 0.0078, 0.0185],
        [0.5513, 0.1378, 0.1683, 0.0802, 0.0325, 0.0078, 0.022],
        [0.4894, 0.1258, 0.2258, 0.0972, 0.0315, 0.0067, 0.0236],
        [0.4377, 0.1122, 0.2791, 0.1108, 0.0302, 0.0058, 0.024],
    ],
    300: [
        [1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0],
        [0.5368, 0.3098, 0.0598, 0.0306, 0.0286, 0.0171, 0.0173],
        [0.4574, 0.2572, 0.1086, 0.0667, 0.0467, 0.0258, 0.0376],
        [0.3923, 0.2179, 0.1503, 0.0957, 0.0584, 0.0315, 0.0538],
        [0.3385, 0.1889, 0.185, 0.1188, 0.0672, 0.0353, 0.0663],
        [0.2958, 0.1658, 0.2134, 0.1372, 0.0738, 0.0381, 0.0759],
    ],
}

pigments, t = np.eye(7), np.arange(0, end + 1, spacing)
figure, axes = plt.subplots(1, 2, figsize=(10, 4.5), sharey=True, layout="constrained")
for ax, (kelvin, known) in zip(axes, HIERARCHY.items()):
    bath = tn.Bath.drude(reorganisation=35, cutoff=106.18, temperature=kelvin * KELVIN)
    couplings = [(bath, {0: np.diag(pigment)}) for pigment in pigments]
    # A matrix is one site, whose states here say where the exciton is.
    model = tn.with_baths(
        H, pigments[0], couplings, duration=end * FEMTOSECOND, tol=tol, damped=True
    )
    solution = tn.evolve(
        model.equation,
        model.start,
        t * FEMTOSECOND,
        method=tn.Converged(tol),
        observe={"p": lambda t, rho: rho.density_matrix([0]).diagonal().real},
    )
    populations, bars = solution.observed["p"], solution.observed_error["p"]

    is_known, dots = t % 200 == 0, known[: end // 200 + 1]
    print(f"largest error at {kelvin} K: {abs(populations[is_known] - dots).max():.1e}")
    for pigment, (values, bar) in enumerate(zip(populations.T, bars.T), 1):
        ax.plot(t, values, label=f"pigment {pigment}")
        ax.fill_between(t, values - bar, values + bar, alpha=0.3)
    ax.plot(t[is_known], dots, "k.")[0].set_label("QuTiP")
    ax.set(xlabel="time (fs)", ylabel="population", title=f"FMO at {kelvin} K")
figure.legend(*ax.get_legend_handles_labels(), loc="outside right center")
figure.savefig(args.output, dpi=150)
