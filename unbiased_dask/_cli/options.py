"""The groups of options that commands share. Their values are checked by the Python API."""

from collections.abc import Callable
from typing import Any

import click

from unbiased_dask._choices import DISTRIBUTIONS, METHODS, SCHEMES, VARIANTS

_Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


def _group(*options: _Decorator) -> _Decorator:
    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def _option(name: str, kind: Any, metavar: str | None, text: str, **more: Any) -> _Decorator:
    return click.option(name, type=kind, metavar=metavar, help=text, **more)


json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")

stop_options = _group(
    _option("--samples", float, "M", "Stop at this many samples in all."),
    _option("--tol", float, "E", "Stop when the norm of the standard errors is at most E."),
    _option("--time-limit", float, "SECONDS", "Issue no more samples after this long."),
)

estimator_options = _group(
    _option("--method", click.Choice(METHODS), None, "Default: tuned.", default="tuned"),
    _option(
        "--variant", click.Choice(VARIANTS), None, "Default: deterministic.", default=VARIANTS[0]
    ),
    _option("--scheme", click.Choice(SCHEMES), None, "The gain: stable for tuned, else euler."),
    _option("--seed", int, "N", "Default: drawn, stored and printed."),
    _option("--base-level", int, "L", "The coarsest time level; its step is 2^-L."),
    _option("--max-level", int, "L", "The finest time level. A cut brings a bias."),
    _option("--base-particles", int, "N", "The ensemble size at particle level 0."),
    _option("--max-particle-level", int, "P", "At most 2^P times the base size; brings a bias."),
    _option("--distribution", click.Choice(DISTRIBUTIONS), None, "The paper's level weights."),
    _option("--alpha", float, "A", "Geometric weights fall by 2^-A a level. Default: 0.999."),
)

cluster_options = _group(
    _option("--workers", int, "N", "Use N cores of this machine. Default: all."),
    _option("--scheduler", str, "ADDRESS", "Use a running Dask scheduler."),
    _option("--scheduler-file", str, "FILE", "Read the scheduler's address from a file."),
    _option("--cluster", str, "FILE.toml", "Start workers through a batch queue."),
    _option("--samples-per-task", int, "K", "Default: about half a second's worth."),
    _option("--timeout", float, "SECONDS", "Wait this long for a scheduler or a worker."),
)
