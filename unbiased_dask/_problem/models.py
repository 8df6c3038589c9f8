"""State-space models in continuous time, with a linear or a nonlinear drift."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError
from .._types import Array
from .drifts import BUILT_IN
from .localisation import as_taper
from .matrices import as_array, as_covariance, as_number, as_square, describe_shape
from .refusals import MAX_DIM, check_limit, choose, show, suggest

Drift = Callable[[Array, float], Any]
Localisation = ArrayLike | Mapping[str, Any] | None


class _Model:
    """What the two kinds of model share: everything except the drift."""

    C: Array
    R1: Array
    R2: Array
    m0: Array
    P0: Array
    state_names: tuple[str, ...]
    taper: Array | None
    inflation: float

    @property
    def dim(self) -> int:
        return len(self.m0)

    def _set(
        self,
        given: Mapping[str, ArrayLike],
        state_names: Sequence[str] | None,
        inflation: float,
        default_dim: int = 1,
    ) -> dict[str, Array]:
        """Check and keep the shared parts. Returns every given matrix at its full size."""
        arrays = {field: as_array(field, value) for field, value in given.items()}
        m0 = arrays.pop("m0")
        if m0.ndim == 2 and 1 not in m0.shape:
            raise InputError(f"m0 {describe_shape(m0)}; give a list, one mean for each component.")
        m0 = m0.ravel() if m0.ndim else m0
        names = _names(state_names)
        dim, reason = _state_size({"m0": m0, **arrays}, names, default_dim)
        if names is not None and len(names) != dim:
            raise InputError(
                f"state_names has {len(names)} names but {reason}; give one name per component."
            )
        self.state_names = names or tuple(f"x{i + 1}" for i in range(dim))
        self.m0 = np.array(np.broadcast_to(m0, dim), order="C")

        C, R2 = arrays.pop("C"), arrays.pop("R2")
        if C.ndim == 2 and C.shape[1] != dim:
            raise InputError(
                f"C {describe_shape(C)} but {reason}; give one row of {dim} for each sensor."
            )
        self.C = C if C.ndim == 2 else as_square("C", C, dim, reason)
        sensors = len(self.C)
        rows = f"C has {sensors} row(s), one per sensor"
        if C.ndim == 1:
            rows += " (a plain list is its diagonal, and one row is written [[...]])"
        self.R2 = as_covariance("R2", as_square("R2", R2, sensors, rows), invertible=True)
        square = {field: as_square(field, array, dim, reason) for field, array in arrays.items()}
        self.R1 = as_covariance("R1", square["R1"])
        self.P0 = as_covariance("P0", square["P0"])

        self.inflation = as_number("inflation", inflation)
        if self.inflation < 0:
            raise InputError(f"inflation is {inflation}; give a rate per unit time of 0 or more.")
        return square

    def __repr__(self) -> str:
        return f"{type(self).__name__}(dim={self.dim}, sensors={len(self.C)})"


class LinearModel(_Model):
    """dX = A X dt + R1^(1/2) dW,  dY = C X dt + R2^(1/2) dV,  X(start) ~ N(m0, P0).

    A, R1 and P0 are (dim, dim), C is (sensors, dim), R2 is (sensors, sensors) and m0 is (dim,).
    A matrix is given as rows, as a list (its diagonal) or as a number (times the identity).
    R1, R2 and P0 are covariances, and only R2 has to be invertible.

    `localisation` is a (dim, dim) taper, a Gaspari-Cohn radius in components, or
    `{"radius": 4, "periodic": True}`. `inflation` is the rate per unit time at which the
    ensemble's covariance is made to grow. Both change the limit that is estimated.
    """

    def __init__(
        self,
        A: ArrayLike,
        C: ArrayLike,
        R1: ArrayLike,
        R2: ArrayLike,
        m0: ArrayLike,
        P0: ArrayLike,
        *,
        state_names: Sequence[str] | None = None,
        localisation: Localisation = None,
        inflation: float = 0.0,
    ) -> None:
        given = {"A": A, "C": C, "R1": R1, "R2": R2, "m0": m0, "P0": P0}
        self.A = self._set(given, state_names, inflation)["A"]
        self.taper = as_taper(localisation, self.dim, periodic=False)

    def evaluate_drift(self, x: Array, t: float) -> Array:
        """A x for each row of x, (particles, dim)."""
        return x @ self.A.T


class NonlinearModel(_Model):
    """dX = drift(X, t) dt + R1^(1/2) dW, observed and started as in `LinearModel`.

    `drift` is a function from x of shape (particles, dim) and a time to (particles, dim), or the
    name of a built-in drift, whose `parameters` default to:

    - "lorenz63": sigma = 10, rho = 28, beta = 8/3
    - "lorenz96": forcing = 8 (a localisation radius is periodic unless it says otherwise)
    - "double-well": a = 1, b = 1, for a x - b x^3 in each component

    The limit that is estimated is the mean-field EnKBF, not the Bayesian posterior.
    """

    def __init__(
        self,
        drift: str | Drift,
        C: ArrayLike,
        R1: ArrayLike,
        R2: ArrayLike,
        m0: ArrayLike,
        P0: ArrayLike,
        *,
        parameters: Mapping[str, float] | None = None,
        state_names: Sequence[str] | None = None,
        localisation: Localisation = None,
        inflation: float = 0.0,
    ) -> None:
        if not callable(drift) and not isinstance(drift, str):
            raise InputError(
                f"drift is {show(drift)}; give a function drift(x, t) or a built-in name, or "
                "use LinearModel for a matrix."
            )
        self.drift: str | Drift = drift if callable(drift) else choose("drift", drift, BUILT_IN)
        self.parameters = _parameters(self.drift, parameters)
        given = {"C": C, "R1": R1, "R2": R2, "m0": m0, "P0": P0}
        self._set(given, state_names, inflation, 3 if self.drift == "lorenz63" else 1)
        if self.drift == "lorenz63" and self.dim != 3:
            raise InputError(f"lorenz63 has 3 components, not {self.dim}; give m0 as a list of 3.")
        if self.drift == "lorenz96" and self.dim < 4:
            raise InputError(
                f"lorenz96 needs at least 4 components, not {self.dim}; list them all in m0."
            )
        self.taper = as_taper(localisation, self.dim, periodic=self.drift == "lorenz96")

    def evaluate_drift(self, x: Array, t: float) -> Array:
        """The drift of each row of x, (particles, dim)."""
        if isinstance(self.drift, str):
            return BUILT_IN[self.drift].function(x, **self.parameters)
        return np.asarray(self.drift(x, t), dtype=np.float64)


Model = LinearModel | NonlinearModel


def _state_size(
    arrays: Mapping[str, Array], names: tuple[str, ...] | None, default: int
) -> tuple[int, str]:
    """The state's size, from the first field that shows it, and a clause that says which."""
    for field, array in arrays.items():
        if array.ndim and field != "R2":
            dim = array.shape[-1]
            return dim, f"the state has {dim} component(s), as {field} shows"
    dim = len(names) if names else default
    return dim, f"the state has {dim} component(s)"


def _names(state_names: Sequence[str] | None) -> tuple[str, ...] | None:
    if state_names is None:
        return None
    if isinstance(state_names, str) or not isinstance(state_names, Iterable):
        raise InputError(f"state_names is {show(state_names)}; give a list of names.")
    names = tuple(state_names)
    check_limit(len(names), MAX_DIM, "state_names", "shrink the model")
    for name in names:
        if not isinstance(name, str) or not name.strip() or not name.isprintable():
            raise InputError(f"state_names holds {show(name)}; give printable text for each name.")
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"state_names repeats {show(name)}; make the names differ.")
    return tuple(map(str, names))


def _parameters(drift: str | Drift, given: Mapping[str, float] | None) -> dict[str, float]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"parameters is {show(given)}; give names with their numbers.")
    if not isinstance(drift, str):
        if given:
            raise InputError(
                "parameters applies to the built-in drifts only; put the values in your function."
            )
        return {}
    parameters = dict(BUILT_IN[drift].defaults)
    for key, value in (given or {}).items():
        if key not in parameters:
            raise InputError(f"{drift} has no parameter {show(key)}; {suggest(key, parameters)}")
        parameters[key] = as_number(f"the parameter {key}", value)
    return parameters
