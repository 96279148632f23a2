"""The vibrational spectrum of a Hénon–Heiles chain.

A displaced wave packet moves in coupled anharmonic oscillators with absorbing walls, and the
Fourier transform of its autocorrelation a(t) = <psi(0)|psi(t)> shows the energy levels.

The default of three modes is checked against the matrix exponential on the full grid of 32^3
points. `--paper` runs section 6.2 of Lubich, Oseledets and Vandereycken, "Time integration of
tensor trains": ten modes, or 32^10 points, checked against an independent program with the same
rank and step.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from scipy.signal import find_peaks

import tnflow as tn

# a(t) at t = 0, 0.5, ..., 10, from scipy.sparse.linalg.expm_multiply.
THREE_MODES = [
    1, -0.215662+0.226407j, 0.027146-0.003286j, 0.000778-0.001932j, 0.000073-0.000189j,
    0.000034-0.000008j, 0.000005+0.000017j, -0.000025+0.000010j, -0.000081-0.000056j,
    -0.000378-0.000480j, -0.004737-0.001766j, -0.017272+0.037217j, 0.187038-0.072163j,
    -0.484545+0.061605j, 0.523421-0.225328j, -0.025024+0.253405j, -0.063197+0.028062j,
    -0.020773-0.013304j, -0.003788-0.014135j, 0.001396-0.010287j, 0.002262-0.006921j,
]  # fmt: skip
# a(t) at t = 0, 0.25, ..., 10, and the peaks between 20 and 30, from the independent program.
TEN_MODES = [
    1, 0.141459-0.263413j, 0.006963-0.010904j, 0.000159+0.000123j, -0.000002-0.000001j, 0, 0, 0,
    0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, -0.000003-0.000004j, 0.000059+0.000081j,
    -0.001188-0.000235j, 0.004651-0.007125j, 0.029961+0.019384j, -0.017563+0.089272j,
    -0.114336+0.088919j, -0.115459+0.069733j, -0.035053+0.062174j, 0.014399+0.018242j,
    0.003251-0.004312j, -0.001271+0.000212j, 0.000347+0.000463j, 0.000125-0.000080j,
    0.000021+0.000004j, -0.000032-0.000021j, 0.000012+0.000053j, 0.000025-0.000009j,
    0.000004+0.000004j,
]  # fmt: skip
TEN_MODES_PEAKS = [20.25, 21.16, 22.08, 22.98, 23.88, 24.77, 25.67, 26.55, 27.43, 28.3, 29.17]

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
size = parser.add_mutually_exclusive_group()
size.add_argument("--quick", action="store_true", help="a short run at a low rank")
size.add_argument("--paper", action="store_true", help="ten modes and 6,000 steps")
parser.add_argument("--output", default="henon_heiles.png", help="where to save the figure")
args = parser.parse_args()

if args.paper:
    modes, rank, dt, end, reference, band = 10, 18, 0.01, 60, TEN_MODES, (12, 42)
elif args.quick:
    modes, rank, dt, end, reference, band = 3, 6, 0.05, 1, THREE_MODES, (0, 18)
else:
    modes, rank, dt, end, reference, band = 3, 18, 0.05, 60, THREE_MODES, (0, 18)

h, psi0 = tn.models.henon_heiles(modes, points=32)
t = np.linspace(0, end, 20 * end + 1)
solution = tn.evolve(
    tn.Schrodinger(h),
    psi0,
    t,
    dt=dt,
    method=tn.Splitting(rank=rank, local_tol=1e-8),
    observe={"a": lambda t, psi: psi0.inner(psi)},
)
a = solution.observed["a"]
energies, transform = tn.spectrum(t, a, np.arange(*band, 0.01))
intensity = np.abs(transform)

steps, seconds = solution.stats["steps"], solution.stats["seconds"]
print(f"{modes} modes at rank {rank}: {steps} steps in {seconds:.1f} s")
known_t = np.linspace(0, 10, len(reference))
known_t, known_a = known_t[known_t <= end], np.array(reference)[known_t <= end]
error = np.abs(np.interp(known_t, t, a) - known_a).max()
print(f"largest error of a(t) up to t = {known_t[-1]:g}: {error:.1e}")
if args.paper:
    peaks = energies[find_peaks(intensity)[0]]
    print("peaks between 20 and 30:", *(f"{peak:.2f}" for peak in peaks if 20 < peak < 30))
    error = max(np.abs(peaks - known).min() for known in TEN_MODES_PEAKS)
    print(f"largest error of the {len(TEN_MODES_PEAKS)} known peaks: {error:.2f}")

figure, (above, below) = plt.subplots(2, figsize=(8, 6), layout="constrained")
above.plot(t, np.abs(a), label=f"tnflow, rank {rank}")
above.plot(known_t, np.abs(known_a), "k.", label="reference")
above.set(xlabel="time $t$", ylabel="autocorrelation $|a(t)|$")
above.set_title(f"Hénon–Heiles, {modes} modes")
above.legend()
below.plot(energies, intensity)
below.set(xlabel="energy $E$", ylabel=r"spectrum $|\hat a(E)|$", xlim=band, ylim=0)
figure.savefig(args.output, dpi=150)
