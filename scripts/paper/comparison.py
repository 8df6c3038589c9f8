"""The work and the time that each method needs for the same true root-mean-square error."""

import math
from dataclasses import dataclass

from scripts.markdown import header, row
from scripts.paper.choices import COARSEST, Choice, Chooser
from scripts.paper.lab import Lab, Samples
from unbiased_dask._estimators.base import PAPER_BASE_LEVEL

ERRORS = (0.03, 0.01, 0.003)
# In particle-steps: a run that needs more than the first is extrapolated from the second.
_AFFORDABLE, _EXCERPT = 6e9, 3e8


@dataclass(frozen=True)
class Need:
    """What a method takes to reach an error."""

    samples: float
    work: float
    pilot_work: float
    wall_seconds: float  # with the pilot
    reached: float  # the run's own standard error, with the true bias
    extrapolated: bool


def measure(lab: Lab, problem: str, choice: Choice, error: float) -> tuple[Need, Samples]:
    wanted, work = choice.samples(error), choice.work(error)
    count = wanted
    if work > _AFFORDABLE * lab.effort:
        count = min(wanted, lab.count(_EXCERPT / choice.mean_cost))
    samples = lab.run(problem, count, **choice.options)
    result, legs = samples.result, samples.history
    per_step = result.cpu_seconds / result.cost
    # A leg that was killed leaves no time on record, so its samples are scaled like those not run.
    timed = sum(leg["samples"] for leg in legs)
    untimed_work = 0.0 if timed == wanted else work - result.cost * timed / count
    threads = legs[-1]["threads"] if legs else 1
    need = Need(
        samples=wanted,
        work=work,
        pilot_work=result.pilot_cost,
        wall_seconds=sum(leg["seconds"] for leg in legs) + untimed_work * per_step / threads,
        reached=math.sqrt(samples.variance / wanted + choice.bias**2),
        extrapolated=timed < wanted,
    )
    return need, samples


def _short(number: float) -> str:
    mantissa, exponent = f"{number:.1e}".split("e")
    return f"{mantissa}e{int(exponent)}"


def _duration(seconds: float) -> str:
    unit, length = next(
        pair for pair in [("d", 86400), ("h", 3600), ("min", 60), ("s", 1)]
        if seconds >= 2 * pair[1] or pair[1] == 1
    )  # fmt: skip
    return f"{float(f'{seconds / length:.2g}'):g} {unit}"


def _settings(samples: Samples) -> str:
    plan = samples.estimator.plan
    sizes = f"N {plan.base_particles:,}"
    if plan.max_particle_level:
        sizes += f", p to {plan.max_particle_level}"
    top = "" if plan.max_level == plan.base_level else f" to {plan.max_level}"
    return f"l {plan.base_level}{top}, {sizes}"


def _print(error: float, method: str, settings: str, bias: float, need: Need) -> None:
    mark = " †" if need.extrapolated else ""
    row(
        error, method, settings, f"{bias:.2g}", f"{need.samples:,.0f}", _short(need.work) + mark,
        _short(need.work + need.pilot_work), _duration(need.wall_seconds) + mark,
        f"{need.reached:.4f}",
    )  # fmt: skip


def _compare(lab: Lab, problem: str) -> None:
    chooser = Chooser(lab, problem)
    print(f"`{problem}`:\n")
    header(
        "Error", "Method", "Settings", "Bias", "Samples", "Work", "With pilot", "Wall time",
        "Error reached",
    )  # fmt: skip
    for error in ERRORS:
        papers, free = (
            range(k, PAPER_BASE_LEVEL + 1) for k in (PAPER_BASE_LEVEL, COARSEST[problem])
        )
        choices = {
            "`multilevel`": chooser.multilevel(papers, error),
            "`multilevel`, best base": chooser.multilevel(free, error),
            "`enkbf`": chooser.plain(error),
            "`coupled-sum`": chooser.randomised("coupled-sum", error),
            "`single-term`": chooser.randomised("single-term", error),
        }
        for name, choice in choices.items():
            need, samples = measure(lab, problem, choice, error)
            _print(error, name, _settings(samples), choice.bias, need)
    print()


def study(lab: Lab) -> None:
    for problem in COARSEST:
        _compare(lab, problem)
    print(f"† Extrapolated. Worker threads: {sum(lab.client.nthreads().values())}.")
