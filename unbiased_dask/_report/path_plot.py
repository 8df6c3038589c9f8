"""The filtered path over the observations."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from unbiased_dask._problem import Problem
from unbiased_dask._report import canvas
from unbiased_dask._report.canvas import ESTIMATE, EXACT, OBSERVED
from unbiased_dask._report.findings import Findings
from unbiased_dask._report.panels import Panel, is_binned
from unbiased_dask._types import Array

_DENSE = 20  # with this many times, the estimate is a curve in its own right


def path(findings: Findings, width: float) -> Figure:
    problem, count = findings.run.problem, len(findings.panels)
    height = 3.9 if count == 1 else 1.1 + 1.65 * count
    figure, panels = canvas.new_figure(width, height, count, sharex=True)
    for axes, panel in zip(panels, findings.panels, strict=True):
        _draw(axes, panel, problem)
        canvas.set_title(axes, panel.title, width)
        if not axes.has_data():
            axes.set_yticks([])
            axes.text(
                0.5, 0.5, "no estimate", ha="center", color=OBSERVED, transform=axes.transAxes
            )
    start, end = problem.observations.edges[0], problem.output_times[-1]
    clock = problem.observations.clock
    # The axis spans the whole run, also where a gap leaves nothing to draw.
    panels[-1].update_datalim(
        [(panels[-1].convert_xunits(x), 0) for x in _on_axis(problem, np.array([start, end]))],
        updatey=False,
    )
    panels[-1].margins(x=0.02)
    if clock is None:
        panels[-1].set_xlabel("time")
    else:
        locator = AutoDateLocator(minticks=3, maxticks=10 if width > canvas.NARROW else 7)
        panels[-1].xaxis.set_major_locator(locator)
        panels[-1].xaxis.set_major_formatter(ConciseDateFormatter(locator))
        panels[-1].set_xlabel("time (UTC)" if clock.utc else "")
    canvas.add_legend(figure, panels)
    return figure


def _on_axis(problem: Problem, times: Array) -> Any:
    clock = problem.observations.clock
    if clock is None:
        return times
    return np.array([clock.instant(time) for time in times.tolist()], dtype="datetime64[us]")


def _draw(axes: Axes, panel: Panel, problem: Problem) -> None:
    if problem.observations.clock is not None:
        axes.xaxis_date()
    if panel.observed is not None:
        times, values, _ = panel.observed
        axes.plot(
            _on_axis(problem, times), values, "o", color=OBSERVED, markeredgewidth=0,
            markersize=3.6 if len(times) < 150 else 2.4, alpha=0.75 if len(times) < 150 else 0.45,
            label="observations" + ", averaged in bins" * is_binned(problem),
        )  # fmt: skip
    if panel.exact is not None:
        times, values, half = panel.exact
        x = _on_axis(problem, times)
        axes.plot(x, values, color=EXACT, linewidth=1.3, label="exact Kalman-Bucy filter")
        if half is not None:
            axes.fill_between(
                x, values - half, values + half, color=EXACT, alpha=0.14, linewidth=0,
                label="exact filter's spread (±2 s.d.)",
            )  # fmt: skip
    if panel.estimate is None:
        return
    times, values, half = panel.estimate
    x, dense = _on_axis(problem, times), len(times) >= _DENSE
    label = "this run, with its 95% Monte Carlo interval"
    if dense and half is not None:
        axes.fill_between(x, values - half, values + half, color=ESTIMATE, alpha=0.3, linewidth=0)
    axes.errorbar(
        x, values, None if dense else half, color=ESTIMATE, linewidth=1.2, zorder=3,
        linestyle="-" if panel.exact is None else "none",
        marker="o", markersize=(3.2 if len(times) < 150 else 1.5) if dense else 5, capsize=3,
        label=label,
    )  # fmt: skip
