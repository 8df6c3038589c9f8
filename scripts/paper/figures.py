"""Log-log figures of measured points with their fitted power laws."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from scripts.paper.fitting import Measured, PowerLaw

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_STYLES = [("#0072b2", "o"), ("#d55e00", "s"), ("#009e73", "^"), ("#cc79a7", "D")]


@dataclass(frozen=True)
class Curve:
    """With `inverted`, the rate is that of x against y, though the noise is in y."""

    label: str
    x: Sequence[float]
    y: Sequence[Measured]
    inverted: bool = False

    @cached_property
    def law(self) -> PowerLaw:
        return PowerLaw.fit(self.x, self.y)

    @property
    def rate(self) -> Measured:
        return self.law.slope.reciprocal() if self.inverted else self.law.slope


@dataclass(frozen=True)
class Panel:
    title: str
    x_label: str
    y_label: str
    curves: Sequence[Curve]


def draw(path: Path, panels: Sequence[Panel]) -> None:
    rows = math.ceil(len(panels) / 2)
    figure = Figure(figsize=(9.6, 3.5 * rows), layout="constrained")
    for number, panel in enumerate(panels, start=1):
        _draw_panel(figure.add_subplot(rows, 2, number), panel)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)


def _draw_panel(axes: Axes, panel: Panel) -> None:
    for curve, (colour, marker) in zip(panel.curves, _STYLES, strict=False):
        values, errors = np.array([(point.value, point.error) for point in curve.y]).T
        label = f"{curve.label}: {curve.rate}"
        axes.errorbar(curve.x, values, errors, fmt=marker, color=colour, markersize=4, label=label)
        ends = np.array([min(curve.x), max(curve.x)], dtype=float)
        axes.plot(ends, curve.law.factor * ends**curve.law.slope.value, color=colour, linewidth=1)
    axes.set(
        xscale="log", yscale="log", title=panel.title, xlabel=panel.x_label, ylabel=panel.y_label
    )
    axes.tick_params(which="minor", labelbottom=False)
    axes.grid(color="0.92")
    # Room under the curves for the legend, in the corner that they leave free.
    low, high = axes.get_ylim()
    axes.set_ylim(low * (low / high) ** 0.25, high)
    falling = panel.curves[0].law.slope.value < 0
    axes.legend(fontsize="small", loc="lower left" if falling else "lower right")
