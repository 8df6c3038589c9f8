"""The top of the page: the answer, and the verdict on it."""

import numpy as np

from unbiased_dask._aggregate.tables import rounded, rounded_rows, time_text
from unbiased_dask._report import markup
from unbiased_dask._report.findings import Findings
from unbiased_dask._report.panels import component_title
from unbiased_dask._report.repeating import resume_command
from unbiased_dask._report.verdict import judge
from unbiased_dask._report.wording import limit_notes

_FIRST_ROWS = 5
_MOST_ROWS = 2000
_MOST_CHECKS = 10


def opening(findings: Findings) -> list[str]:
    return [
        markup.paragraph(_subject(findings), *limit_notes(findings.run.problem)),
        *_answer(findings),
        _verdict(findings),
        markup.facts(_figures(findings), "figures"),
    ]


def _subject(findings: Findings) -> str:
    problem = findings.run.problem
    quantity = problem.quantity
    what = f"expectation of {problem.probes['phi'].name}" if callable(quantity) else quantity
    count, label = len(problem.output_times), problem.observations.label
    first, last = (time_text(label(time)) for time in problem.output_times[[0, -1]])
    if count > 1:
        return f"The filter's {what} at {count:,} times, from {first} to {last}."
    return f"The filter's {what} at {'time ' * (problem.observations.clock is None)}{last}."


def _answer(findings: Findings) -> list[str]:
    """The first components at the last time, with the other numbers folded away."""
    result = findings.result
    if result.estimate is None or result.std_error is None:
        return []
    count, size, parts = len(result.components), result.estimate.size, []
    if size == 1:
        error = result.std_error.item()
        text = f"{rounded(result.estimate.item(), error)} ± {rounded(error, error)}"
        name = component_title(findings.run.problem, result.components[0])
        parts.append(markup.element("p", f"{name} = {text}", "answer"))
    shown = min(count, _FIRST_ROWS)
    rows = _rows(findings, size - count, size - count + shown)
    if result.times is not None:
        # One time for all rows: on a phone, its column would push out the exact value.
        parts.append(markup.paragraph(f"At the last time, {rows[1][0]}:"))
        rows = [row[1:] for row in rows]
    parts.append(markup.table(rows))
    if shown < size:
        listed = min(size, _MOST_ROWS)
        summary = (
            f"All {size:,} values"
            if listed == size
            else f"The first {listed:,} of {size:,} values (aggregate --output writes all)"
        )
        parts.append(markup.folded(summary, markup.table(_rows(findings, 0, listed))))
    return parts


def _rows(findings: Findings, start: int, stop: int) -> list[list[str]]:
    """A header and the outputs start to stop - 1, rounded as in the terminal."""
    result, rows = findings.result, []
    columns = {name: np.ravel(column) for name, column in result._columns().items()}
    exact = None if findings.exact is None else findings.exact.ravel()
    # One at a time, since a longer table would lose its middle.
    for position in range(start, stop):
        moment, component = divmod(position, len(result.components))
        one = slice(position, position + 1)
        header, row = rounded_rows(
            None if result.times is None else [result.times[moment]],
            [result.components[component]],
            {name: column[one] for name, column in columns.items()},
            None if exact is None else exact[one],
        )
        rows.append(row)
    return [header, *rows]


def _verdict(findings: Findings) -> str:
    verdict, result = judge(findings), findings.result
    items = [markup.element("li", check.text, check.grade.name.lower()) for check in verdict.checks]
    parts = [markup.element("strong", verdict.headline), markup.wrapped("ul", items[:_MOST_CHECKS])]
    if rest := items[_MOST_CHECKS:]:
        parts.append(markup.folded(f"{len(rest):,} more", markup.wrapped("ul", rest)))
    if (findings.reduction.damage or not result.complete) and not result.diverged:
        parts.append(markup.paragraph("Unless the run is still going, resume it:"))
        parts.append(markup.command(resume_command(findings.run)))
    return markup.wrapped("div", parts, f"verdict {verdict.grade.name.lower()}")


def _figures(findings: Findings) -> list[tuple[str, str]]:
    result, figures = findings.result, []
    if result.rmse is not None:
        figures.append(("Monte Carlo error (norm)", f"{result.rmse:.2g}"))
        figures.append(
            ("truncation bias", "unknown" if result.bias is None else f"{result.bias:.2g}")
        )
    if result.diverged:
        figures.append(("diverged", f"{result.diverged:,}"))
    return [*figures, ("samples", f"{result.samples:,}"), ("method", result.method)]
