"""Mean squared error against cost, for the paper's three estimators.

At a fixed truncation any average has an error that falls as 1 / cost until its bias stops it.
So each rung of a ladder halves the target error as the paper's analysis does: one more level in
time, one more in particles, and four times the samples. Rung k has k levels above the base.
"""

from dataclasses import dataclass

from scripts.markdown import header, row
from scripts.paper.figures import Curve, Panel, draw
from scripts.paper.fitting import Measured, mean_squared_error
from scripts.paper.lab import Lab, Samples, exact_mean
from unbiased_dask._estimators.base import PAPER_BASE_LEVEL
from unbiased_dask._options import VARIANTS

PARTICLES = {"deterministic": 25, "vanilla": 50}
RANDOMISED = ("single-term", "coupled-sum")
Point = tuple[float, Measured]


@dataclass(frozen=True)
class Ladder:
    """The randomised estimators start on rung 1, since on rung 0 they draw no time level."""

    problem: str
    groups: tuple[int, ...]  # their samples in one estimate, on rungs 1, 2, ...
    rows: int  # of their store on the last rung; each rung below has half as many
    multilevel_rungs: int  # from rung 0
    replicates: int  # of multilevel on the last rung; each rung below has twice as many


def ladders(lab: Lab) -> list[Ladder]:
    def at_full_size(problem: str) -> Ladder:
        return Ladder(
            problem, groups=(16, 64, 256, 1024), rows=lab.count(12_288), multilevel_rungs=5,
            replicates=lab.count(24),
        )  # fmt: skip

    reduced = Ladder(
        "ou500", groups=(1, 4, 16), rows=lab.count(96), multilevel_rungs=3,
        replicates=lab.count(3),
    )  # fmt: skip
    large = at_full_size("ou500") if lab.full else reduced
    return [at_full_size("ou2"), at_full_size("ou2-long"), large]


def multilevel_particles(first: int, rung: int) -> int:
    """At the base level. The paper's allocation is levels * step / error^2."""
    return first * 4**rung * (rung + 1)


def _point(ladder: Ladder, samples: Samples, group: int, rows: slice = slice(None)) -> Point:
    error = mean_squared_error(samples.values[rows], exact_mean(ladder.problem), group)
    return group * samples.mean_cost, error


def _curve(label: str, points: list[Point]) -> Curve:
    return Curve(label, *zip(*points, strict=True), inverted=True)


def randomised(lab: Lab, ladder: Ladder, variant: str, method: str) -> tuple[Curve, Curve]:
    """The ladder, and the same numbers of samples all at the last rung's truncation."""
    last, growing = len(ladder.groups), []
    for rung, group in enumerate(ladder.groups, start=1):
        samples = lab.run(
            ladder.problem, ladder.rows >> (last - rung), method=method, variant=variant,
            max_level=PAPER_BASE_LEVEL + rung, max_particle_level=1 + rung,
        )  # fmt: skip
        growing.append(_point(ladder, samples, group))
    # Each point has rows of its own, so that the points are independent.
    fixed = [
        _point(ladder, samples, group, slice(k, None, last))
        for k, group in enumerate(ladder.groups)
    ]
    return _curve(method, growing), _curve(method, fixed)


def multilevel(lab: Lab, ladder: Ladder, variant: str) -> Curve:
    """One replicate is one estimate. Its pilot only states a bias, so it is not counted."""
    points = []
    for rung in range(ladder.multilevel_rungs):
        samples = lab.run(
            ladder.problem, ladder.replicates << (ladder.multilevel_rungs - 1 - rung),
            method="multilevel", variant=variant, max_level=PAPER_BASE_LEVEL + rung,
            base_particles=multilevel_particles(PARTICLES[variant], rung),
        )  # fmt: skip
        points.append(_point(ladder, samples, 1))
    return _curve("multilevel", points)


def study(lab: Lab) -> None:
    names = [f"`{method}`" for method in RANDOMISED]
    header(
        "Slope of log cost against log MSE", *names, "`multilevel`",
        *(f"{name}, fixed" for name in names),
    )  # fmt: skip
    panels = []
    for ladder in ladders(lab):
        for variant in VARIANTS:
            case, title = (lab, ladder, variant), f"{ladder.problem}, {variant}"
            growing, fixed = zip(*(randomised(*case, method) for method in RANDOMISED), strict=True)
            curves = [*growing, multilevel(*case)]
            row(title, *(curve.rate for curve in (*curves, *fixed)))
            panels.append(Panel(title, "cost (particle-steps)", "mean squared error", curves))
    draw(lab.images / "paper-cost.png", panels)
