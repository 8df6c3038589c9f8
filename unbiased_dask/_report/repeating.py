"""The settings of a run, and the commands that repeat it or take it further."""

import re
import shlex
from dataclasses import asdict
from typing import Any

from unbiased_dask._aggregate import StoredRun
from unbiased_dask._checks import flag
from unbiased_dask._estimators import method_of
from unbiased_dask._problem import LinearModel, fingerprint

_NEW_STORE = "repeat.zarr"


def _command(verb: str, path: str, options: dict[str, Any]) -> str:
    # Quoting does not keep a leading dash from being read as an option.
    words = ["unbiased-dask", verb, "./" * path.startswith("-") + path]
    for name, value in options.items():
        words += [flag(name), str(value)]
    return shlex.join(words)


def _call(function: str, first: str, options: dict[str, Any]) -> str:
    keywords = [f"{name}={value!r}" for name, value in options.items()]
    return f"ud.{function}({', '.join([first, *keywords])})"


def _resume(run: StoredRun, store: str, options: dict[str, Any]) -> str:
    probes = run.problem.probes
    if run.problem.name is None:
        return _call("resume", ", ".join([repr(store), *(f"{r}={r}" for r in probes)]), options)
    return _command("resume", store, options | {role: p.name for role, p in probes.items()})


def store_name(run: StoredRun) -> str:
    """Pages get passed around, so a password in the store's URL stays off them."""
    return re.sub(r"(://[^/:@]*):[^/]*@", r"\1@", str(run.reader.location))


def resume_command(run: StoredRun) -> str:
    return _resume(run, store_name(run), {})


def repeat_commands(run: StoredRun) -> list[str]:
    """For the shell, or in Python if the problem was built there."""
    options = {name: value for name, value in asdict(run.settings).items() if value is not None}
    first_tol, tol, later = run.reader.run["pilot_tol"], run.reader.run["tol"], []
    if first_tol is not None:
        # A method may size its filters by the first tolerance, so a count cannot replace it.
        options["tol"] = first_tol
        if tol != first_tol:
            options["store"] = _NEW_STORE
            goal = {"samples": run.requested} if run.requested else {"tol": tol}
            later = [_resume(run, _NEW_STORE, goal)]
    elif run.requested:
        options["samples"] = run.requested
    if run.problem.name is None:
        return [_call("estimate", "problem", options), *later]
    return [_command("run", run.problem.name, options), *later]


def settings_rows(run: StoredRun) -> list[tuple[str, str]]:
    problem, settings, plan = run.problem, run.settings, run.plan
    model, observations = problem.model, problem.observations
    drift = "linear" if isinstance(model, LinearModel) else model.drift
    drift = drift if isinstance(drift, str) else problem.probes["drift"].name
    count, sensors = observations.rates.shape
    rows = [
        ("store", store_name(run)),
        ("problem", problem.name or "built in Python"),
        ("fingerprint", fingerprint(problem)[:16]),
        ("drift", drift),
        ("states, sensors", f"{model.dim:,}, {sensors:,}"),
        ("observations", f"{count:,} intervals, of kind {observations.kind}"),
        ("method", settings.method),
        ("variant", settings.variant),
        ("scheme", "stable" if method_of(settings).scheme(settings).stable else "euler"),
        ("seed", str(settings.seed)),
    ]
    if (tol := run.reader.run["tol"]) is not None:
        rows.append(("tolerance", f"{tol:g}"))
    if plan is not None:
        rows += [
            ("levels", _span(plan.base_level, plan.max_level)),
            ("base particles", f"{plan.base_particles:,}"),
            ("particle levels", _span(0, plan.max_particle_level)),
        ]
    return rows


def _span(first: int, last: int | None) -> str:
    if last is None:
        return f"from {first}, with no cut"
    return str(first) if first == last else f"{first} to {last}"
