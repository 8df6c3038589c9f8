"""Today's package beside the released one, which is exported from git and runs on this Python."""

import json
import subprocess
import sys
import tempfile
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from scripts.benchmarks.commands import TINY_RUN, Timing, timed, write_tiny
from scripts.benchmarks.turns import in_turns
from scripts.markdown import header, row

COMMIT = "817a043"
TODAY = Path(__file__).resolve().parents[2]
EITHER = Path(__file__).resolve().with_name("either.py")
# The released runs' samples, today's, and the target. Too few samples miss the rare cells, and so
# understate an error: today's runs get plenty, and the slow released ones fewer than their default.
EFFICIENCY = {
    "lorenz96": (60, 200, 4),
    "lorenz63 as NumPy": (100, 200, 10),
    "lorenz63": (400, 400, 25),
    "double-well": (1000, 1000, 6),
    "ou2": (4000, 4000, 50),
    "ou2-sharp": (4000, 4000, 50),
}
# Plain filters, with no pilot.
PLAIN = {
    "method": "single-term",
    "base_level": 8,
    "max_level": 8,
    "max_particle_level": 0,
    "seed": 1,
}

Result = dict[str, Any]


@cache
def _export() -> tempfile.TemporaryDirectory:
    folder = tempfile.TemporaryDirectory()
    archive = subprocess.check_output(["git", "archive", COMMIT, "unbiased_dask"], cwd=TODAY)
    subprocess.run(["tar", "-x", "-C", folder.name], input=archive, check=True)
    return folder


def released() -> Path:
    return Path(_export().name)


def _python(package: Path, folder: str, *words: str) -> Timing:
    return timed(
        [sys.executable, *words], folder, PYTHONPATH=str(package), OPENBLAS_NUM_THREADS="1"
    )


def runs(package: Path, problem: str, options: list[dict[str, Any]]) -> list[Result]:
    with tempfile.TemporaryDirectory() as folder:
        results = json.loads(
            _python(package, folder, str(EITHER), problem, json.dumps(options)).output
        )
    if not Path(results[0]["package"]).is_relative_to(package):
        sys.exit(f"{results[0]['package']} ran in place of the package in {package}")
    return results


def _pooled(results: list[Result]) -> tuple[np.ndarray, np.ndarray]:
    estimates, errors = (np.array([r[key] for r in results]) for key in ("estimate", "std_error"))
    return estimates.mean(axis=0), np.linalg.norm(errors, axis=0) / len(results)


def efficiency(effort: float, names: tuple[str, ...] = tuple(EFFICIENCY)) -> None:
    """rmse^2 x cpu_seconds, as the median of five seeds.

    One process runs at a time, since two cores that share hardware slow each other.
    """
    header(
        "Problem", "Samples: released, now", "Released", "Now", "Ratio", "Target",
        "Estimates apart, in standard errors: rms, largest",
    )  # fmt: skip
    seeds, packages = range(1, 6 if effort >= 1 else 2), (released(), TODAY)
    for name in names:
        sizes = [max(20, round(n * effort)) for n in EFFICIENCY[name][:2]]
        both = [
            runs(package, name, [{"samples": n, "seed": seed} for seed in seeds])
            for package, n in zip(packages, sizes, strict=True)
        ]
        old, new = (np.median([r["rmse"] ** 2 * r["cpu_seconds"] for r in own]) for own in both)
        estimates, errors = zip(*map(_pooled, both), strict=True)
        apart = np.subtract(*estimates) / np.hypot(*errors)
        row(
            name, "{:,}, {:,}".format(*sizes), f"{old:.2g}", f"{new:.2g}",
            f"{old / new:.3g}", EFFICIENCY[name][2],
            f"{np.square(apart).mean() ** 0.5:.2f}, {np.abs(apart).max():.1f}",
        )  # fmt: skip


def short_run(effort: float) -> None:
    """CPU time from the call to the answer, after a tiny run that compiles."""
    tiny = PLAIN | {"samples": 2}
    usual = {} if effort >= 1 else {"samples": max(20, round(400 * effort))}
    sides = {
        "released, default": (released(), [tiny | {"scheme": "stable"}, usual | {"seed": 1}]),
        "now, `--rel-tol 0.05`": (
            TODAY,
            [tiny | {"scheme": "split"}, {"rel_tol": 0.05, "seed": 1}],
        ),
    }
    results = [runs(package, "lorenz96", options)[-1] for package, options in sides.values()]
    header("`lorenz96`", "Samples", "`rmse`", "CPU time with the pilot (s)", "Share (target: 0.2)")
    for name, result in zip(sides, results, strict=True):
        seconds = result["whole_cpu_seconds"]
        share = seconds / results[0]["whole_cpu_seconds"]
        row(name, result["samples"], f"{result['rmse']:.2g}", f"{seconds:.1f}", f"{share:.2f}")


def formulas(effort: float) -> None:
    """The time per particle-step of plain filters on `lorenz63`, in the best of several runs."""

    def timer(package: Path, problem: str, scheme: str) -> float:
        options = PLAIN | {"scheme": scheme, "base_particles": 512}
        options["samples"] = max(2, round(40 * effort))
        return min(r["cpu_seconds"] / r["cost"] for r in runs(package, problem, [options] * 3))

    header("Scheme", "Built-in drift", "Its time (ns)", "Formulas (ns)", "Ratio (target: 1.2)")
    for scheme, package, label in (
        ("stable", released(), "released, written by hand"),
        ("split", TODAY, "by its name"),
    ):
        built_in, parsed = in_turns(
            partial(timer, package, "lorenz63", scheme),
            partial(timer, TODAY, "lorenz63 as formulas", scheme),
            rounds=2 if effort >= 1 else 1,
        )
        times = f"{built_in * 1e9:.1f}", f"{parsed * 1e9:.1f}"
        row(f"`{scheme}`", label, *times, f"{parsed / built_in:.2f}")


def aggregate(effort: float) -> None:
    """The whole command, each version on a store that it wrote."""
    header("Samples", "Released (s)", "Now (s)", "Ratio (target: 2)")
    with tempfile.TemporaryDirectory() as folder:
        write_tiny(folder)
        for samples in (1000, round(3e6 * effort)):
            timers = []
            for side, package in enumerate((released(), TODAY)):
                command, store = (
                    partial(_python, package, folder, "-m", "unbiased_dask"),
                    f"{side}-{samples}.zarr",
                )
                command(*f"run tiny.toml {TINY_RUN} --samples {samples} --store {store}".split())
                timers.append(partial(command, "aggregate", store))
            old, new = (timing.seconds for timing in in_turns(*timers, rounds=3))
            row(f"{samples:,}", f"{old:.2f}", f"{new:.2f}", f"{new / old:.2f}")
