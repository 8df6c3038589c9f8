"""Figures in the report's look, made without pyplot or any of Matplotlib's global settings."""

import io
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, MaxNLocator, NullFormatter

from unbiased_dask._aggregate.tables import printable

WIDE, NARROW = 9.0, 3.9  # inches
ESTIMATE, EXACT, OBSERVED, INK = "#d1540a", "#1f6fb2", "#6b7280", "#374151"
_TEXT_SIZE = 9


class Plot(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows a plain Figure only once pyplot has set up its backend."""
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def new_figure(
    width: float, height: float, rows: int = 1, columns: int = 1, **sharing: Any
) -> tuple[Figure, list[Axes]]:
    figure = Plot(figsize=(width, height), layout="constrained", facecolor="white")
    panels = list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.spines[["left", "bottom"]].set_color("#9ca3af")
        axes.tick_params(which="both", color="#9ca3af", labelcolor=INK, labelsize=_TEXT_SIZE)
        axes.grid(axis="y", color="#eceef1")
        axes.set_axisbelow(True)
        for axis in (axes.xaxis, axes.yaxis):
            axis.label.set(color=INK, fontsize=_TEXT_SIZE)
            axis.get_offset_text().set(color=INK, fontsize=_TEXT_SIZE)
        axes.ticklabel_format(useOffset=False)
    return figure, panels


def set_title(axes: Axes, text: str, width: float) -> None:
    """Users' names go only here: mathtext would read `$x$`, and a legend would drop `_x`."""
    text, most = printable(text), int(9 * width)
    if len(text) > most:
        text = text[: most - 1] + "…"
    axes.set_title(text, loc="left", fontsize=10, color=INK, parse_math=False, usetex=False)


def add_legend(figure: Figure, panels: Sequence[Axes], narrow_columns: int = 1) -> None:
    """One legend above the panels, with each label once."""
    entries: dict[str, Any] = {}
    for axes in panels:
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, handle)
    wide_columns = 2 if len(entries) == 4 else 3
    if entries:
        figure.legend(
            entries.values(), entries, loc="outside upper left", frameon=False,
            ncols=wide_columns if figure.get_figwidth() > NARROW else narrow_columns,
            fontsize=_TEXT_SIZE, labelcolor=INK, labelspacing=0.3,
        )  # fmt: skip


def whole_ticks(axes: Axes) -> None:
    axes.xaxis.set_major_locator(
        MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1)
    )


def count_axis(axes: Axes, low: float, high: float) -> None:
    """A logarithmic x axis, labelled with plain numbers."""
    axes.set_xscale("log")
    if high < 8 * low:
        whole_ticks(axes)
    else:
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 60 * low else (1,)))
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.xaxis.set_minor_formatter(NullFormatter())
