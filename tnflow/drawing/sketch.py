"""The lines, discs and texts of a tensor diagram, and how matplotlib renders them.

Points are complex numbers, in the units of `tnflow.drawing.layout`.
"""

import math
from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import Any

import numpy as np

from tnflow.runtime.optional import require

RADIUS = 0.19
INK, FAINT, PAPER, ISOMETRY, CENTRE = "#2b2f36", "#666e7a", "#ffffff", "#7fb0dc", "#f5b04c"

# Texts shrink with a crowded diagram, and are left out once they could not be read.
_FONT, _SMALLEST_FONT, _POINTS_PER_UNIT = 9.0, 4.0, 54.0
_HALF_TURN = np.exp(1j * np.linspace(0, np.pi, 17))


def pyplot() -> ModuleType:
    """Return ``matplotlib.pyplot``."""
    return require("matplotlib.pyplot", "matplotlib", "drawing")


class Sketch:
    """Collects the parts of a diagram, which `render` draws in a few calls."""

    def __init__(self) -> None:
        self._lines: list[tuple[np.ndarray, str, float]] = []
        self._shapes: list[tuple[np.ndarray, str]] = []
        self._texts: list[tuple[complex, str, complex, str]] = []

    def line(self, points: Iterable[complex], colour: str = INK, width: float = 1.0) -> None:
        """Add a line through `points`, below all shapes."""
        self._lines.append((np.array(list(points)), colour, width))

    def disc(self, at: complex, colour: str, radius: float = RADIUS) -> None:
        """Add a disc."""
        half = radius * 1j * _HALF_TURN
        self._shapes.append((at + np.append(half, -half), colour))

    def isometry(self, at: complex, towards: complex) -> None:
        """Add the paper's symbol: a disc whose half that faces `towards` is empty."""
        self.disc(at, PAPER)
        self._shapes.append((at + RADIUS * 1j * towards / abs(towards) * _HALF_TURN, ISOMETRY))

    def arrow(self, at: complex, direction: complex) -> None:
        """Add an arrowhead."""
        corners = np.array([0.06, -0.05 + 0.045j, -0.05 - 0.045j])
        self._shapes.append((at + corners * direction / abs(direction), INK))

    def text(self, at: complex, text: str, side: complex = 0, colour: str = INK) -> None:
        """Add a text that is centred on a point, or lies on one `side` of it."""
        self._texts.append((at, text, side, colour))

    def include(self, other: "Sketch", offset: complex) -> None:
        """Add all parts of another sketch, moved by `offset`."""
        self._lines += [(line[0] + offset, *line[1:]) for line in other._lines]
        self._shapes += [(points + offset, colour) for points, colour in other._shapes]
        self._texts += [(text[0] + offset, *text[1:]) for text in other._texts]

    def bounds(self) -> tuple[complex, complex]:
        """Return the lower left and the upper right corner, with room for the texts."""
        points = [part[0] for part in (*self._lines, *self._shapes)]
        for at, text, side, _ in self._texts:
            half = complex(0.05 * len(text), 0.09)
            x, y = _alignment(side)
            points.append(at + complex(x * half.real, y * half.imag) + np.array([-half, half]))
        every = np.concatenate(points)
        low, high = (complex(end(every.real), end(every.imag)) for end in (np.min, np.max))
        return low - (0.15 + 0.15j), high + (0.15 + 0.15j)

    def render(self, ax: Any) -> None:
        """Draw everything on matplotlib axes."""
        from matplotlib.collections import LineCollection, PolyCollection

        low, high = self.bounds()
        ax.set(xlim=(low.real, high.real), ylim=(low.imag, high.imag), aspect="equal")
        ax.set_axis_off()
        box, size = ax.get_window_extent(), high - low
        pixels = min(box.width / size.real, box.height / size.imag)
        zoom = min(1.3, pixels * 72 / ax.figure.dpi / _POINTS_PER_UNIT)
        thickness = 1.2 * math.sqrt(zoom)
        ax.add_collection(
            LineCollection(
                [_pairs(points) for points, _, _ in self._lines],
                colors=[colour for _, colour, _ in self._lines],
                linewidths=[thickness * width for _, _, width in self._lines],
                zorder=1,
            )
        )
        ax.add_collection(
            PolyCollection(
                [_pairs(points) for points, _ in self._shapes],
                facecolors=[colour for _, colour in self._shapes],
                edgecolors=INK,
                linewidths=0.7 * thickness,
                zorder=2,
            )
        )
        for at, text, side, colour in self._texts if _FONT * zoom >= _SMALLEST_FONT else ():
            x, y = _alignment(side)
            ax.text(
                at.real,
                at.imag,
                text,
                color=colour,
                fontsize=_FONT * zoom,
                horizontalalignment=("right", "center", "left")[x + 1],
                verticalalignment=("top", "center_baseline", "bottom")[y + 1],
                parse_math=False,
            )

    def new_axes(self, largest: float) -> Any:
        """Return axes that fill a new figure of the right shape, at most `largest` inches long."""
        low, high = self.bounds()
        size = high - low
        inches = min(1.1 * _POINTS_PER_UNIT / 72, largest / max(size.real, size.imag))
        figure = pyplot().figure(figsize=(inches * size.real, inches * size.imag))
        return figure.add_axes((0, 0, 1, 1))


def _alignment(side: complex) -> tuple[int, int]:
    """Return the nearest of the eight directions as two signs, or zeros."""
    x, y = (int(np.sign(part)) * (abs(part) > 0.38 * abs(side)) for part in (side.real, side.imag))
    return x, y


def _pairs(points: Sequence[complex] | np.ndarray) -> np.ndarray:
    return np.column_stack([np.real(points), np.imag(points)])
