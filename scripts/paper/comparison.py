"""The work and the time that each method needs for the same true root-mean-square error."""

import math
from collections import Counter
from dataclasses import dataclass, fields

import numpy as np

from scripts import baseline
from scripts.markdown import header, row
from scripts.paper.choices import COARSEST, Choice, Chooser
from scripts.paper.lab import Lab, Samples, load_problem
from unbiased_dask._estimators.base import PAPER_BASE_LEVEL
from unbiased_dask._estimators.paper import CoupledSum, SingleTerm

ERRORS = (0.03, 0.01, 0.003)
PILOTS = 3
# In particle-steps: a run that needs more than the first is extrapolated from the second.
_AFFORDABLE, _EXCERPT = 6e9, 3e8


@dataclass(frozen=True)
class Need:
    """What a method takes to reach an error."""

    samples: float
    work: float
    pilot_work: float
    wall_seconds: float  # with the pilot
    compute_seconds: float  # of one core, with the pilot
    reached: float  # the run's own standard error, with the true bias
    extrapolated: float  # the share of runs that were

    @classmethod
    def average(cls, needs: list["Need"]) -> "Need":
        return cls(*(np.mean([getattr(n, field.name) for n in needs]) for field in fields(cls)))


def measure(
    lab: Lab, problem: str, choice: Choice, error: float, repeat: int = 0
) -> tuple[Need, Samples]:
    wanted, work = choice.samples(error), choice.work(error)
    count = wanted
    if work > _AFFORDABLE * lab.effort:
        count = min(wanted, lab.count(_EXCERPT / choice.mean_cost))
    samples = lab.run(problem, count, repeat, **choice.options)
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
        compute_seconds=(work + result.pilot_cost) * per_step,
        reached=math.sqrt(samples.variance / wanted + choice.bias**2),
        extrapolated=timed < wanted,
    )
    return need, samples


def numpy_seconds(lab: Lab, problem: str, samples: Samples, work: float) -> float:
    """For the same particle-steps in scripts/baseline.py, at the ensemble sizes that they have."""
    estimator, shares = samples.estimator, Counter[int]()
    assert isinstance(estimator, SingleTerm | CoupledSum)
    for k, p, probability in estimator.joint.likely_cells():
        for filters in estimator.filters(estimator.plan.base_level + k, p):
            shares[filters.particles] += probability * filters.cost
    dim = load_problem(problem).model.dim

    def per_step(particles: int) -> float:
        def time() -> tuple[np.ndarray]:
            return (np.array(baseline.seconds_per_particle_step(dim, particles, vanilla=False)),)

        return float(lab.kept(f"baseline,dim={dim},particles={particles}", time)[0])

    return work * sum(share * per_step(size) for size, share in shares.items()) / shares.total()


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


def _tuned(lab: Lab, problem: str) -> list[Choice]:
    """Each repeat has its own pilot, and so its own variance and cost."""
    options = {"method": "tuned"}
    probes = (lab.run(problem, lab.count(20_000), k, **options) for k in range(PILOTS))
    return [Choice.measured(options, 0.0, probe) for probe in probes]


def _compare(lab: Lab, problem: str) -> list[list[object]]:
    """Prints a problem's table, and returns its rows of the summary."""
    chooser, tuned, summary = Chooser(lab, problem), _tuned(lab, problem), []
    print(f"`{problem}`:\n")
    header(
        "Error", "Method", "Settings", "Bias", "Samples", "Work", "With pilot", "Wall time",
        "Error reached",
    )  # fmt: skip
    for error in ERRORS:
        own = Need.average([measure(lab, problem, c, error, k)[0] for k, c in enumerate(tuned)])
        _print(error, "`tuned`", "its own", 0.0, own)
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
        runs = [measure(lab, problem, choice, error) for choice in choices.values()]
        for (name, choice), (need, samples) in zip(choices.items(), runs, strict=True):
            _print(error, name, _settings(samples), choice.bias, need)
        better, samples = min(runs[-2:], key=lambda run: run[0].work)
        in_numpy = numpy_seconds(lab, problem, samples, better.work)
        ratios = [
            f"{own.work / rival.work:.2f} ({(own.work + own.pilot_work) / rival.work:.2f})"
            for rival, _ in runs[:2]
        ]
        gain = f"{float(f'{in_numpy / own.compute_seconds:.2g}'):,.0f}"
        times = [_duration(in_numpy) + " †", _duration(own.compute_seconds), gain]
        summary.append([f"`{problem}`", error, *ratios, *times])
    print()
    return summary


def study(lab: Lab) -> None:
    summary = [line for problem in COARSEST for line in _compare(lab, problem)]
    header(
        "Problem", "Error", "Work of `tuned` over `multilevel` (with `tuned`'s pilot)",
        "The same over the best base", "The paper's better estimator in NumPy",
        "`tuned` with its pilot", "Times faster",
    )  # fmt: skip
    for line in summary:
        row(*line)
    threads = sum(lab.client.nthreads().values())
    print(f"\n† Extrapolated. Worker threads: {threads}.")
