"""Whole commands, each in a process of its own: the farm, growth with size, and start-up."""

import json
import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any

from scripts.benchmarks.turns import in_turns
from scripts.markdown import header, row

COMMAND = str(Path(sys.executable).with_name("unbiased-dask"))
STOPWATCH = Path(__file__).resolve().with_name("stopwatch.py")
TINY_PROBLEM = """\
[model]
A = -0.5
C = 1
R1 = 1
R2 = 1
m0 = [0]
P0 = 1
[observations]
file = "tiny.csv"
kind = "samples"
"""
TINY_RUN = "--method coupled-sum --base-level 0 --max-level 2 --max-particle-level 2 --seed 1"


@dataclass(frozen=True, order=True)
class Timing:
    seconds: float  # first, so that the least timing is the quickest
    cpu_seconds: float
    megabytes: float
    output: str

    @property
    def result(self) -> dict[str, Any]:
        return json.loads(self.output)


def timed(words: list[str], folder: str, **environment: str) -> Timing:
    report = Path(folder, "timing.txt")
    done = subprocess.run(
        [sys.executable, STOPWATCH, report, *words], cwd=folder, env=os.environ | environment,
        capture_output=True, text=True, check=False,
    )  # fmt: skip
    if done.returncode:
        sys.exit(f"{' '.join(words)} failed:\n{done.stderr}")
    seconds, cpu_seconds, megabytes = map(float, report.read_text().split())
    return Timing(seconds, cpu_seconds, megabytes, done.stdout)


def command(arguments: str, folder: str, **environment: str) -> Timing:
    return timed([COMMAND, *arguments.split()], folder, **environment)


def write_tiny(folder: str) -> None:
    Path(folder, "tiny.toml").write_text(TINY_PROBLEM)
    Path(folder, "tiny.csv").write_text("time,y\n1,0.5\n2,0.7\n")


def farm(effort: float) -> None:
    header("Problem", "Samples", "1 worker (s)", "2 workers (s)", "Speed-up", "In kernels, 1 and 2")
    with tempfile.TemporaryDirectory() as folder:
        run = "run double-well --seed 1 --json"
        trial = command(f"{run} --samples 300 --workers 1", folder).result
        samples = int(300 * 45 * effort / trial["cpu_seconds"])
        one, two = (command(f"{run} --samples {samples} --workers {n}", folder) for n in (1, 2))
    shares = (t.result["cpu_seconds"] / (n * t.seconds) for n, t in ((1, one), (2, two)))
    row(
        "`double-well`", f"{samples:,}", f"{one.seconds:.1f}", f"{two.seconds:.1f}",
        f"{one.seconds / two.seconds:.2f}", " and ".join(f"{s:.0%}" for s in shares),
    )  # fmt: skip


def rates(effort: float) -> None:
    """What a task and a sample cost outside the kernels, from the difference of two runs."""
    with tempfile.TemporaryDirectory() as folder:
        write_tiny(folder)
        run = f"run tiny.toml {TINY_RUN} --workers 1 --json"
        command(f"{run} --samples 10", folder)  # compiles
        tasks, samples = round(3000 * effort), round(9e6 * effort)
        few, many = (
            command(f"{run} --samples {200 + n} --samples-per-task 1", folder) for n in (0, tasks)
        )
        rate = tasks / (many.seconds - few.seconds)
        print(f"Tasks a second, scheduler and worker included: {rate:.0f}")
        few, many = (command(f"{run} --samples {10**6 + n}", folder) for n in (0, samples))
        outside = [t.cpu_seconds - t.result["cpu_seconds"] for t in (few, many)]
        rate = samples / (outside[1] - outside[0])
        print(f"Samples a second drawn, packed, written and reduced: {rate:.2g}")


def growth(effort: float) -> None:
    sizes = round(1e6 * effort), round(1e7 * effort)
    header("Command", *(f"{n:,} samples" for n in sizes), "Time ratio", "Memory ratio")
    with tempfile.TemporaryDirectory() as folder:
        write_tiny(folder)
        command(f"run tiny.toml {TINY_RUN} --samples 10", folder)
        for name, arguments in (
            ("run", f"run tiny.toml {TINY_RUN} --samples {{0}} --store {{0}}.zarr"),
            ("aggregate", "aggregate {0}.zarr"),
        ):
            few, many = (command(arguments.format(n), folder) for n in sizes)
            row(
                name, *(f"{t.seconds:.1f} s, {t.megabytes:.0f} MB" for t in (few, many)),
                f"{many.seconds / few.seconds:.1f}", f"{many.megabytes / few.megabytes:.2f}",
            )  # fmt: skip


def reading(effort: float) -> None:
    """Loading a problem, beyond what a file of two rows takes."""
    sizes = (2, round(1e5 * effort), round(1e6 * effort))
    header("Time column", *(f"{n:,} rows" for n in sizes[1:]), "Time ratio", "Memory ratio")
    load = [sys.executable, "-c", "import sys, unbiased_dask as ud; ud.load_problem(sys.argv[1])"]
    origin = datetime(2000, 1, 1)
    columns: dict[str, tuple[Callable[[int], object], str]] = {
        "numbers": (lambda k: k / 8, ""),
        "timestamps": (lambda k: origin + timedelta(minutes=k), 'time_unit = "hour"'),
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, (time_of, setting) in columns.items():
            for rows in sizes:
                text = TINY_PROBLEM.replace("tiny", str(rows)) + setting
                Path(folder, f"{rows}.toml").write_text(text)
                with open(Path(folder, f"{rows}.csv"), "w") as file:
                    file.writelines(f"{time_of(k)},{math.sin(k):.6f}\n" for k in range(rows))
            timers = (partial(timed, [*load, f"{rows}.toml"], folder) for rows in sizes)
            least, *timings = in_turns(*timers, rounds=math.ceil(2 * effort))
            few, many = [
                (t.seconds - least.seconds, t.megabytes - least.megabytes) for t in timings
            ]
            row(
                name, *("{:.1f} s, {:.0f} MB".format(*extra) for extra in (few, many)),
                *(f"{large / small:.1f}" for small, large in zip(few, many, strict=True)),
            )  # fmt: skip


def start_up(effort: float) -> None:
    with tempfile.TemporaryDirectory() as folder:
        helped, imported = in_turns(
            lambda: command("--help", folder).seconds,
            lambda: timed([sys.executable, "-c", "import numpy, click"], folder).seconds,
            rounds=math.ceil(7 * effort),
        )
        print(
            f"--help: {helped:.3f} s, {helped / imported:.2f} times the import of NumPy and click"
        )
        for name in ("First", "Second"):
            seconds = command(
                "run nile --seed 1", folder, NUMBA_CACHE_DIR=f"{folder}/cache"
            ).seconds
            print(f"{name} `run nile`, from start to answer: {seconds:.1f} s")
