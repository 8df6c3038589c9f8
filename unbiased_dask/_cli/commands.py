"""The commands, and how each kind of ending becomes an exit status."""

import gc
import json
import shlex
import signal
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

import click

import unbiased_dask as ud
from unbiased_dask._cli import options

if TYPE_CHECKING:
    from unbiased_dask._problem import Problem
    from unbiased_dask._types import Array

_EXACT_SECONDS = 1.0  # the most that the column of exact values may take


def _fail(message: str, status: int) -> NoReturn:
    from unbiased_dask._aggregate.tables import printable

    click.echo("\n".join(map(printable, message.splitlines())), err=True)
    sys.exit(status)


class _Commands(click.Group):
    def invoke(self, context: click.Context) -> Any:
        # SIGTERM stops as Ctrl-C does, also in a background job, where shells ignore SIGINT.
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.default_int_handler)
        try:
            return super().invoke(context)
        except ud.InputError as error:
            _fail(f"Error: {error}", 2)
        except ud.RunError as error:
            _fail(f"Error: {error}{_how_to_resume(context)}", 1)
        except KeyboardInterrupt:
            _fail(f"Interrupted.{_how_to_resume(context)}", 130)
        finally:
            gc.freeze()  # or the exit spends half a second collecting Dask's and Numba's objects


def _how_to_resume(context: click.Context) -> str:
    if "run" not in context.meta:
        return ""
    store, given = context.meta["run"]
    if "://" not in store and not Path(store, "zarr.json").exists():
        return ""
    words = ["unbiased-dask", "resume", store]
    for name in ("problem", "drift", "phi", "workers", "scheduler", "scheduler_file", "cluster"):
        if given.get(name) is not None:
            words += ["--" + name.replace("_", "-"), str(given[name])]
    return f"\nFinished samples are saved. To go on: {shlex.join(words)}"


def _print(
    result: "ud.Result", as_json: bool, problem: "Problem", exact: "Array | None" = None
) -> None:
    from unbiased_dask._aggregate.tables import as_text
    from unbiased_dask._report.wording import limit_notes

    notes = result._notes()
    if as_json:
        click.echo(json.dumps(result.to_dict(), allow_nan=False))
        if result.warnings or not result.complete:
            click.echo(as_text([], notes), err=True)
    else:
        click.echo(as_text(result._rows(exact), notes + limit_notes(problem)))


def _run_and_print(
    run: Callable[[], "ud.Result"], as_json: bool, problem_of_run: Callable[[], "Problem"]
) -> None:
    from unbiased_dask._report.exact import affordable_value
    from unbiased_dask._running import Diverged

    with warnings.catch_warnings():
        # The result's warnings are printed with it.
        warnings.filterwarnings("ignore", category=UserWarning, module=__name__)
        try:
            result = run()
        except Diverged as error:
            _print(error.result, as_json, problem_of_run())
            sys.exit(1)
    problem = problem_of_run()
    _print(result, as_json, problem, None if as_json else affordable_value(problem, _EXACT_SECONDS))


def _new_store_name(problem: str) -> str:
    stem = f"{Path(problem).stem}-{time.strftime('%Y%m%d-%H%M%S')}"
    names = (f"{stem}-{number}.zarr" if number else f"{stem}.zarr" for number in range(10**6))
    return next(name for name in names if not Path(name).exists())


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(ud.__version__, prog_name="unbiased-dask")
def main() -> None:
    """Estimate what the ensemble Kalman-Bucy filter would give with infinitely many particles
    and a zero time step, with error bars.

    Try: unbiased-dask run nile
    """


@main.command()
@click.argument("problem")
@click.option("--store", metavar="STORE", help="A new path or URL. Default: a new name here.")
@options.stop_options
@options.estimator_options
@options.cluster_options
@options.json_option
@click.pass_context
def run(
    context: click.Context, problem: str, store: str | None, as_json: bool, **given: Any
) -> None:
    """Run PROBLEM, a TOML file or a preset's name, into a store."""
    loaded = ud.load_problem(problem)
    store = store or _new_store_name(problem)
    functions = {
        role: Path(problem).expanduser().parent / Path(probes.name).expanduser()
        for role, probes in loaded.probes.items()
    }
    context.meta["run"] = store, given | functions
    _run_and_print(
        lambda: ud.estimate(loaded, store=store, progress=True, **given), as_json, lambda: loaded
    )


@main.command()
@click.argument("store")
@options.stop_options
@click.option("--problem", metavar="PROBLEM", help="The problem file again, for its functions.")
@click.option("--drift", metavar="FILE.py:NAME", help="The problem's own drift, again.")
@click.option("--phi", metavar="FILE.py:NAME", help="The problem's own phi, again.")
@options.cluster_options
@options.json_option
@click.pass_context
def resume(context: click.Context, store: str, as_json: bool, **given: Any) -> None:
    """Finish the run in STORE, or extend it."""
    from unbiased_dask._aggregate import StoredRun
    from unbiased_dask._problem import load_function

    context.meta["run"] = store, dict(given)
    for name in ("drift", "phi"):
        given[name] = given[name] and load_function(given[name], Path.cwd())
    if (problem := given.pop("problem")) is not None:
        for name, function in ud.load_problem(problem).functions.items():
            given[name] = given[name] or function
    _run_and_print(
        lambda: ud.resume(store, progress=True, **given),
        as_json,
        lambda: StoredRun.open(store).problem,
    )


@main.command()
@click.argument("stores", metavar="STORE...", nargs=-1, required=True)
@click.option("--output", metavar="FILE.csv", help="Also write the estimate as CSV.")
@options.json_option
def aggregate(stores: tuple[str, ...], output: str | None, as_json: bool) -> None:
    """Reduce a store, during a run too, or pool independent runs."""
    from unbiased_dask._aggregate import StoredRun, reduce_runs, summarise
    from unbiased_dask._aggregate.tables import as_text, cell_rows

    runs = [StoredRun.open(store) for store in stores]
    reduction, complete = reduce_runs(runs)
    result = summarise(runs, reduction, complete)
    if result.cells and not as_json:
        click.echo(as_text(cell_rows(result.cells)) + "\n")
    _print(result, as_json, runs[0].problem)
    if reduction.damage or result.diverged:
        sys.exit(1)
    if output is not None:
        result.to_csv(output)


@main.command()
@click.argument("problem")
@options.json_option
def reference(problem: str, as_json: bool) -> None:
    """Print the exact Kalman-Bucy filter of a linear PROBLEM."""
    from unbiased_dask._aggregate.tables import as_text, reference_rows

    loaded = ud.load_problem(problem)
    exact = ud.kalman_bucy(loaded)
    if loaded.model.taper is not None or loaded.model.inflation:
        click.echo("The exact filter leaves out localisation and inflation.", err=True)
    if as_json:
        arrays = {"mean": exact.mean.tolist(), "covariance": exact.covariance.tolist()}
        click.echo(json.dumps({"time": exact.time, **arrays}))
    else:
        names = loaded.model.state_names
        click.echo(as_text(reference_rows(loaded.time_labels, names, exact.mean, exact.covariance)))


@main.command()
@click.argument("store")
@click.option("--output", metavar="FILE.html", required=True, help="The page to write.")
def report(store: str, output: str) -> None:
    """Write one HTML page about the run in STORE."""
    ud.report(store, output)
    click.echo(f"Wrote {output}", err=True)


@main.command()
@click.argument("preset")
@click.argument("folder")
def init(preset: str, folder: str) -> None:
    """Copy PRESET into FOLDER as a commented problem file with its data.

    \b
    Linear: nile, ou2, ou2-sharp, ou2-long, ou10, ou500.
    Nonlinear: double-well, lorenz63, lorenz96.
    """
    from unbiased_dask._problem import write_preset

    path = write_preset(preset, folder)
    click.echo(f"Wrote {path}. Next: {shlex.join(['unbiased-dask', 'run', str(path)])}", err=True)
