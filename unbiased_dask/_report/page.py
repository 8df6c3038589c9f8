"""`report` and `plots`: a stored run as one HTML page, or as Matplotlib figures."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

from unbiased_dask._errors import InputError
from unbiased_dask._report import markup, path_plot, sample_plots, sections
from unbiased_dask._report.canvas import NARROW, WIDE
from unbiased_dask._report.findings import Findings
from unbiased_dask._report.opening import opening
from unbiased_dask._report.repeating import store_name


class _Section(NamedTuple):
    heading: str
    draw: Callable[[Findings, float], Figure | None]
    describe: Callable[[Findings, str], list[str]]


def _sections(findings: Findings) -> dict[str, _Section]:
    if findings.run.system.inverse:
        first = {
            "path": _Section("The prior and the result", path_plot.unknowns, sections.unknowns),
            "data": _Section("The fit to the data", path_plot.data, sections.data),
        }
    else:
        kind = "smoothed" if findings.problem.smooth else "filtered"
        heading = f"The {kind} path" + " of the fit" * bool(findings.fit)
        first = {"path": _Section(heading, path_plot.path, sections.path)}
    return first | {
        "innovations": _Section("The model check", path_plot.innovations, sections.innovations),
        "components": _Section("Every component", sample_plots.components, sections.components),
        "running": _Section("The running estimate", sample_plots.running, sections.running),
        "levels": _Section("Steps and ensemble sizes", sample_plots.levels, sections.levels),
        "largest": _Section("The largest samples", sample_plots.largest, sections.largest),
        "throughput": _Section("Throughput", sample_plots.throughput, sections.throughput),
    }


def plots(store: str | os.PathLike[str]) -> dict[str, Figure]:
    """The report's figures, by key. One is left out when the run has nothing to show in it.

    "path" is always there: for an inversion it has the prior and the result. The others are "data"
    (of an inversion), "innovations", "components", "running", "levels", "largest" and "throughput".
    """
    findings = Findings.read(store)
    figures = {key: section.draw(findings, WIDE) for key, section in _sections(findings).items()}
    return {key: figure for key, figure in figures.items() if figure is not None}


def report(store: str | os.PathLike[str], output: str | os.PathLike[str]) -> None:
    """Write one HTML page about a store, finished or not. The page needs no network."""
    if not isinstance(output, str | os.PathLike):
        raise InputError(f"output must be a file's path, not {type(output).__name__}")
    page = _page(Findings.read(store))
    try:
        Path(os.path.expanduser(output)).write_text(page, encoding="utf-8")
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot write {output} ({cause}); choose another file") from error


def _page(findings: Findings) -> str:
    title = findings.run.problem.name or Path(store_name(findings.run)).name
    body = [markup.element("h1", title), *opening(findings)]
    # `plots` has these too, but a reader of the page would learn nothing from them.
    bare = {"levels": not sample_plots.has_rates(findings), "largest": findings.is_noiseless}
    for key, (heading, draw, describe) in _sections(findings).items():
        wide, narrow = (None if bare.get(key) else draw(findings, size) for size in (WIDE, NARROW))
        picture = "" if wide is None or narrow is None else markup.picture(wide, narrow, heading)
        if parts := describe(findings, picture):
            body += [markup.element("h2", heading), *parts]
    body += [markup.element("h2", "Settings"), *sections.settings(findings)]
    return markup.document(f"{title}: unbiased-dask report", body)
