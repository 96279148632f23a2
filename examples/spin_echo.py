"""A spin echo in a warm bath.

A slow bath dephases a spin. A pulse that flips the spin makes the same noise unwind that phase,
so the coherence returns, and more pulses keep more of it. No Lindblad equation shows this, since it
takes a bath with memory. The dots are the closed form.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import tnflow as tn

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="few times, and one pulse at most")
parser.add_argument("--output", default="spin_echo.png", help="where to save the figure")
args = parser.parse_args()

X, Z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
ALPHA, CUTOFF, TEMPERATURE, END = 0.6, 0.25, 20.0, 6
bath = tn.Bath.ohmic(ALPHA, CUTOFF, temperature=TEMPERATURE)
times = np.linspace(0, END, 7 if args.quick else 121)
sequences = {"free": [], "one pulse": [2], "three pulses": [1, 3, 5]}


def exact(t, pulses):
    """Return the coherence, from the noise that passes the filter of the pulses."""
    w, spacing = np.linspace(1e-9, 25 * CUTOFF, 5001, retstep=True)
    w += spacing / 2
    noise = ALPHA * w * np.exp(-w / CUTOFF) / np.tanh(w / (2 * TEMPERATURE)) / np.pi
    ends = [0, *(pulse for pulse in pulses if pulse < t), t]
    response = np.diff(np.exp(1j * np.outer(w, ends))) @ (-1) ** np.arange(len(ends) - 1) / w
    return np.exp(-spacing * noise @ abs(response) ** 2 / 2)


figure, ax = plt.subplots(figsize=(8, 4.5), layout="constrained")
errors = []
for name, pulses in [*sequences.items()][: 2 if args.quick else 3]:
    kicks = [(t, [(X, [0])]) for t in pulses]
    model = tn.with_baths(
        0 * Z, [1, 1], [(bath, {0: Z / 2})], duration=END, damped=True, kicks=kicks
    )
    run = tn.evolve(model.equation, model.start, times, observe={"x": {0: X}})
    known = np.array([exact(t, pulses) for t in times])
    errors.append(abs(run.observed["x"] - known).max())
    ax.plot(times, run.observed["x"].real, label=name)
    ax.plot(times[::5], known[::5], "k.")
print(f"largest error of the coherence: {max(errors):.1e}")

ax.set(xlabel="time", ylabel="coherence", title="Spin echo")
ax.legend()
figure.savefig(args.output, dpi=150)
