"""Whether to trust a result: a few checks, of which the worst decides."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from scipy.special import stdtrit

from unbiased_dask._aggregate import Result
from unbiased_dask._aggregate.diagnostics import bias_dominates
from unbiased_dask._report.exact import why_no_exact
from unbiased_dask._report.findings import Findings
from unbiased_dask._types import Array

FALSE_ALARM = 0.001
_ROUNDING = 1e-9
_MANY, _LOW_COVERAGE = 20, 0.9
_BIAS_MARGIN = 2  # the bias is itself a rough estimate


class Grade(IntEnum):
    NOTE = 0
    PASS = 1
    CAUTION = 2
    FAIL = 3


@dataclass(frozen=True)
class Check:
    grade: Grade
    text: str


@dataclass(frozen=True)
class Verdict:
    grade: Grade
    headline: str
    checks: list[Check]


def allowed_errors(result: Result, outputs: int) -> float:
    """The standard errors that chance exceeds, in any of the outputs, once in a thousand runs.

    Bonferroni's bound holds however the outputs are correlated.
    """
    return float(-stdtrit(result.samples - 1, FALSE_ALARM / 2 / outputs))


def judge(findings: Findings) -> Verdict:
    result = findings.result
    checks = [Check(Grade.CAUTION, warning) for warning in result.warnings]
    if result.diverged:
        checks[-1] = Check(Grade.FAIL, result.warnings[-1])
    else:
        checks.append(_completeness(findings))
    if result.estimate is not None:
        checks.append(_against_exact(findings))
        # A large bias has its own warning, which also names the cure.
        if not bias_dominates(result.bias, result.rmse):
            checks.append(_bias(result))
        if not result.warnings:
            checks.append(Check(Grade.PASS, "No sample diverged, and none dominates the variance."))
    checks.sort(key=lambda check: -check.grade)
    grade = checks[0].grade
    return Verdict(grade, _headline(findings, grade), checks)


def _headline(findings: Findings, grade: Grade) -> str:
    result = findings.result
    if result.diverged:
        return "No estimate: the run diverged."
    if grade == Grade.FAIL:
        return "Do not trust this estimate: it misses the exact value."
    if findings.reduction.damage:
        answer = "No estimate" if result.estimate is None else "Use with care"
        return f"{answer}: the store is damaged."
    if result.estimate is None:
        return "No estimate yet."
    if not result.complete:
        return "Provisional: the run is unfinished."
    if grade == Grade.CAUTION:
        return "Use with care: the error bars may not cover the error."
    return "This estimate can be trusted."


def _completeness(findings: Findings) -> Check:
    result, reduction = findings.result, findings.reduction
    if result.estimate is None:
        if findings.run.plan is None and not reduction.damage:
            return Check(Grade.CAUTION, "The run has not got past its pilot, so it has no samples.")
        return Check(
            Grade.CAUTION,
            f"An estimate needs the first two samples or more, and {result.samples} can be used.",
        )
    if result.complete:
        return Check(Grade.PASS, f"The run is finished, with all {result.samples:,} samples.")
    text = f"The estimate uses the first {result.samples:,} of {result.requested:,} samples."
    if result.samples == result.requested:
        text = f"The estimate uses {result.samples:,} samples, and the run may add more."
    if later := reduction.finished - result.samples:
        text += f" It leaves out {later:,} past the first gap, since cheap samples finish first."
    return Check(Grade.CAUTION, text)


def _bias(result: Result) -> Check:
    assert result.rmse is not None
    if result.bias is None:
        return Check(Grade.CAUTION, "The levels are cut, and these samples cannot show the bias.")
    if result.bias == 0:
        return Check(Grade.PASS, "There is no truncation bias.")
    small = result.bias <= result.rmse
    return Check(
        Grade.PASS if small else Grade.CAUTION,
        f"The truncation bias, about {result.bias:.2g}, is {'within' if small else 'above'} the "
        f"Monte Carlo error of {result.rmse:.2g}.",
    )


def _against_exact(findings: Findings) -> Check:
    plan = findings.run.plan
    if findings.exact is None:
        reason = why_no_exact(findings.run.problem) or "it is too costly here, or overflows"
        return Check(Grade.NOTE, f"There is no exact value to compare with: {reason}.")
    doubt = 0.0 if plan is None else plan.arrays.get("doubt", 0.0)
    return agreement(findings.result, findings.exact, doubt)


def agreement(result: Result, exact: Array, doubt: Array | float = 0.0) -> Check:
    """`doubt` is what the pilot added to the intervals' half-width, flat."""
    assert result.estimate is not None and result.std_error is not None
    assert result.ci_high is not None
    estimate, errors, exact = result.estimate.ravel(), result.std_error.ravel(), exact.ravel()
    # An output with no randomness, such as the prior mean, still differs by rounding.
    gap = (np.abs(estimate - exact) - _ROUNDING * np.abs(exact)).clip(0)
    allowed = allowed_errors(result, len(gap))
    excess = np.linalg.norm((gap - doubt - allowed * errors).clip(0))
    worst = (gap / np.where(errors > 0, errors, np.inf)).max()
    inside = int((gap <= result.ci_high.ravel() - estimate).sum())
    if len(gap) == 1:
        facts = f"It is {gap[0]:.2g} away, or {worst:.1f} standard errors"
    else:
        facts = (
            f"{inside:,} of {len(gap):,} intervals hold the exact value. The whole error has norm "
            f"{np.linalg.norm(gap):.2g}, and the largest is {worst:.1f} standard errors"
        )
    facts += f"; chance allows {allowed:.1f}."
    if excess == 0 and len(gap) >= _MANY and inside < _LOW_COVERAGE * len(gap):
        # Outputs that err together do this by chance, so it cannot count against the run.
        cause = "Correlated errors or a small bias can leave that many outside."
        return Check(Grade.NOTE, f"No single value is too far from the exact one. {facts} {cause}")
    if excess == 0:
        return Check(Grade.PASS, f"The estimate agrees with the exact filter. {facts}")
    if excess <= _BIAS_MARGIN * (result.bias or 0.0):
        opening = "The estimate differs from the exact filter, but its bias accounts for that."
        return Check(Grade.CAUTION, f"{opening} {facts}")
    return Check(Grade.FAIL, f"The estimate disagrees with the exact filter. {facts}")
