"""What a run gives."""

import os
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from unbiased_dask._aggregate import tables
from unbiased_dask._errors import InputError
from unbiased_dask._types import Array


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """An estimate with its errors. The attributes are the keys that `--json` prints.

    The four arrays have shape (components,), or (times, components) when the problem lists times.
    They and `rmse` are None when a sample diverged or fewer than two have finished. They are about
    the Monte Carlo error. `spread` is the filter's own uncertainty in each output, from one filter.
    """

    estimate: Array | None
    std_error: Array | None
    ci_low: Array | None
    ci_high: Array | None
    rmse: float | None
    bias: float | None
    samples: int
    requested: int
    complete: bool
    cost: int
    pilot_cost: int
    cpu_seconds: float
    diverged: int
    method: str
    variant: str
    seed: int | list[int]
    components: list[str]
    times: list[float | str] | None
    cells: list[dict[str, Any]]
    warnings: list[str]
    spread: Array | None = None
    _unit: str = "particle-steps"

    def to_dict(self) -> dict[str, Any]:
        """Plain lists and numbers, as `--json` prints them."""
        values = {
            field.name: getattr(self, field.name) for field in fields(self) if field.name[0] != "_"
        }
        return {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in values.items()}

    def _columns(self) -> dict[str, Array]:
        if self.estimate is None:
            raise InputError(f"there is no estimate. {' '.join(self._notes())}")
        names = ("estimate", "std_error", "ci_low", "ci_high")
        return {name: getattr(self, name) for name in names}

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """One row per time and component, at full precision."""
        tables.write_csv(path, self.times, self.components, self._columns())

    def to_xarray(self) -> Any:
        """A Dataset of the four arrays, with the scalars as attributes."""
        try:
            import xarray
        except ImportError:
            raise InputError("to_xarray needs xarray; install the extra `xarray`") from None
        coordinates: dict[str, Any] = {"component": self.components}
        if self.times is not None:
            dated = isinstance(self.times[0], str)
            times = np.array(self.times, dtype="datetime64[us]" if dated else float)
            coordinates = {"time": times, **coordinates}
        # NetCDF has no booleans.
        attributes = {
            name: int(value) if isinstance(value, bool) else value
            for name, value in vars(self).items()
            if isinstance(value, int | float | str) and name[0] != "_"
        }
        arrays = {name: (tuple(coordinates), value) for name, value in self._columns().items()}
        return xarray.Dataset(arrays, coordinates, attributes)

    def _notes(self) -> list[str]:
        seed = self.seed if isinstance(self.seed, int) else ", ".join(map(str, self.seed))
        notes = [
            f"{self.samples:,} samples of {self.method}, {self.variant} variant, seed {seed}.",
            f"Cost {self.cost:.3g} {self._unit} in {self.cpu_seconds:.3g} s of compute"
            + (f", and {self.pilot_cost:.3g} for the pilot." if self.pilot_cost else "."),
        ]
        if self.rmse is not None:
            bias = "unknown" if self.bias is None else f"about {self.bias:.2g}"
            truncation = "no truncation bias" if self.bias == 0 else f"truncation bias {bias}"
            notes.insert(
                0, f"Monte Carlo error (norm of the standard errors) {self.rmse:.2g}; {truncation}."
            )
        if not self.complete and not self.diverged:
            notes.append(
                f"This result is provisional: it uses the first {self.samples:,} samples of "
                f"{self.requested:,} planned."
                if self.estimate is not None
                else "The run is unfinished, and too few samples are in for a provisional estimate."
            )
        elif self.estimate is None and not self.diverged:
            notes.append("An estimate needs two samples or more; resume with more --samples.")
        return notes + self.warnings

    def _rows(self, exact: Array | None = None) -> list[list[str]]:
        if self.estimate is None:
            return []
        return tables.rounded_rows(self.times, self.components, self._columns(), exact, self.spread)

    def __repr__(self) -> str:
        return tables.as_text(self._rows(), self._notes())

    def _repr_html_(self) -> str:
        return tables.as_html(self._rows(), self._notes())
