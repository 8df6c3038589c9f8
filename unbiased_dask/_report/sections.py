"""The words and tables around each picture. A section takes its picture as HTML, or ""."""

from unbiased_dask._aggregate.tables import time_text
from unbiased_dask._report.findings import Findings
from unbiased_dask._report.increments import AXES, FEWEST_TO_FIT, Increments
from unbiased_dask._report.markup import command, facts, folded, paragraph, table
from unbiased_dask._report.panels import is_binned
from unbiased_dask._report.repeating import repeat_commands, settings_rows

_LARGEST_LISTED = 5


def _selection(findings: Findings) -> str:
    shown, count = len(findings.shown), len(findings.result.components)
    return f"These are the first {shown} of {count:,} components." if shown < count else ""


def path(findings: Findings, picture: str) -> list[str]:
    problem, panels = findings.run.problem, findings.panels
    words = [_selection(findings)]
    if any(panel.estimate for panel in panels):
        words.append(
            "Orange is this run. Its interval is Monte Carlo error, which shrinks with more "
            "samples and is often too thin to see."
        )
    if any(panel.exact for panel in panels):
        words.append(
            "Blue is the exact filter, computed for this page and not by the run. A blue band is "
            "the filter's own uncertainty about the state, which more samples do not shrink."
        )
    elif problem.quantity == "mean":
        words.append(
            'For the filter\'s own uncertainty about the state, run with quantity = "variance".'
        )
    if len(problem.output_times) == 1:
        words.append("The run has one output time; list times in the problem to estimate a path.")
    data = []
    if problem.observations.kind != "samples":
        data.append("The observations are drawn as the slope of the path Y.")
    if is_binned(problem):
        data.append("Each grey point is an average over a bin of time.")
    if any(panel.is_sensor for panel in panels):
        data.append("A sensor's panel is in observation space: it shows C times the state.")
    if any(panel.observed and not panel.is_sensor for panel in panels):
        data.append("Points on a state are its sensor's readings, in the state's units.")
    return [paragraph(*words), picture, paragraph(*data)]


def components(findings: Findings, picture: str) -> list[str]:
    if not picture:
        return []
    words = paragraph(
        f"Each point is one of the {len(findings.result.components):,} components"
        f"{_when(findings)}.",
        "Without bias, about 95% of the lower ones lie within ±2." * (findings.exact is not None),
    )
    return [words, picture]


def _when(findings: Findings) -> str:
    times = findings.result.times
    return "" if times is None else f" at the last time, {time_text(times[-1])}"


def running(findings: Findings, picture: str) -> list[str]:
    if not picture:
        return []
    words = paragraph(
        f"The estimate{_when(findings)}{',' * bool(findings.result.times)} as samples come in.",
        "It should settle inside its earlier intervals; a jump is one large sample.",
        _selection(findings),
    )
    return [words, picture]


def levels(findings: Findings, picture: str) -> list[str]:
    found = findings.increments
    if findings.result.diverged:
        return []
    if found is None:
        return _fixed_filters(findings)
    if findings.result.method == "coupled-sum":
        what = (
            "A coupled sum stores its particle terms already added up, so only the weight of the "
            "level is undone, and the second moment has no rate in p."
        )
    else:
        what = "The second moments are those of the increments, with the weight of the draw undone."
    rows = [["level", "particle level", "samples", "second moment", "cost of one"]]
    rows += [
        [*map(str, term.cell), f"{term.count:,}", f"{term.second_moment:.3g}", f"{term.cost:.3g}"]
        for term in found.terms
    ]
    words = paragraph(
        what,
        "A rate r means a factor of 2^r for each level. The dashed fit leaves out each line's "
        "first cell, which subtracts nothing along that axis, and hollow points, which have under "
        f"{FEWEST_TO_FIT} samples.",
    )
    return [words, picture, paragraph(*_rates(found)), folded("Every cell", table(rows))]


def _rates(found: Increments) -> list[str]:
    sentences = []
    for axis, name in enumerate(AXES):
        moment, cost = (found.rates.get((field, axis)) for field in ("second_moment", "cost"))
        if moment is not None and cost is not None:
            sentences.append(
                f"Each {name} multiplies the second moment by {2**moment.slope:.2g} and the cost "
                f"by {2**cost.slope:.2g}."
            )
    return sentences or ["Too few samples reached the higher levels to fit their second moments."]


def _fixed_filters(findings: Findings) -> list[str]:
    """For the methods that draw no cell."""
    estimator = findings.run.estimator
    if estimator is None or not findings.reduction.cells:
        return []
    rows = [["level", "particles", "minus the level below", "particle-steps"]]
    rows += [
        [str(one.level), f"{one.particles:,}", "yes" if one.coupled else "no", f"{one.cost:.3g}"]
        for one in estimator.filters(*min(findings.reduction.cells))
    ]
    words = paragraph(
        f"Every sample of {findings.result.method} runs the filters below and stores one value, so "
        "there are no increments to fit."
    )
    return [words, table(rows)]


def largest(findings: Findings, picture: str) -> list[str]:
    if not picture:
        return []
    samples = findings.reduction.largest()
    shares = [share for *_, share in samples]
    rows = [["sample", "level", "particle level", "share"]]
    rows += [[*map(str, where), f"{share:.2%}"] for *where, share in samples[:_LARGEST_LISTED]]
    words = paragraph(
        f"The farthest of {findings.result.samples:,} samples holds {shares[0]:.1%} of the "
        f"variance, and the farthest {len(shares)} hold {sum(shares):.1%}.",
        "When one sample holds most of it, the error bars are themselves uncertain.",
    )
    return [words, picture, folded("Which samples", table(rows))]


def throughput(findings: Findings, picture: str) -> list[str]:
    result, history, parts = findings.result, findings.run.reader.run["history"], []
    if picture:
        cost, seconds = findings.work.cost.sum(), findings.work.seconds.sum()
        words = paragraph(
            f"The finished samples took {cost:.3g} particle-steps and {seconds:,.2f} s of compute:",
            f"{cost / seconds:.3g} a second on one thread, drawn below along the run.",
            f"The pilot took {result.pilot_cost:.3g} more." * bool(result.pilot_cost),
        )
        parts += [words, picture]
    if history:
        rows = [["started (UTC)", "threads", "samples", "wall seconds", "samples a second"]]
        rows += [
            [
                leg["started"].removesuffix("+00:00").replace("T", " "),
                f"{leg['threads']:,}",
                f"{leg['samples']:,}",
                f"{leg['seconds']:,.1f}",
                f"{leg['samples'] / leg['seconds']:,.1f}" if leg["seconds"] else "",
            ]
            for leg in history
        ]
        parts += [table(rows), paragraph("Wall time includes compiling and the pilot.")]
    unlisted = findings.reduction.finished - sum(leg["samples"] for leg in history)
    if unlisted > 0:
        parts.append(
            paragraph(
                f"{unlisted:,} samples have no wall time: their leg of the run was killed, or is "
                "still going."
            )
        )
    return parts


def settings(findings: Findings) -> list[str]:
    run = findings.run
    rows = settings_rows(run)
    if versions := dict.fromkeys(leg["version"] for leg in run.reader.run["history"]):
        rows.append(("version", ", ".join(versions)))
    how = (
        "In Python, with the same problem, this repeats the run:"
        if run.problem.name is None
        else "With the same problem, this repeats the run on any number of workers:"
    )
    commands = map(command, repeat_commands(run))
    return [facts(rows, "settings"), paragraph(how), *commands]
