"""The estimator options as the user gave them. None means that the method chooses."""

import secrets
from dataclasses import dataclass
from typing import Any

import numpy as np

from unbiased_dask._checks import one_of, positive_number, whole_number
from unbiased_dask._choices import DISTRIBUTIONS, METHODS, SCHEMES, VARIANTS
from unbiased_dask._errors import InputError

MAX_PARTICLES = 2**30
_WHOLE_NUMBERS = {
    "seed": (0, 2**128 - 1),
    "base_level": (-200, 200),
    "max_level": (-200, 200),
    "base_particles": (2, MAX_PARTICLES),
    "max_particle_level": (0, 29),
}


@dataclass(frozen=True)
class Settings:
    seed: int
    method: str = "tuned"
    variant: str = "deterministic"
    scheme: str | None = None
    base_level: int | None = None
    max_level: int | None = None
    base_particles: int | None = None
    max_particle_level: int | None = None
    distribution: str | None = None
    alpha: float | None = None

    @classmethod
    def checked(cls, **options: Any) -> "Settings":
        """Refuse bad options, and draw a seed if there is none."""
        for name, limits in _WHOLE_NUMBERS.items():
            options[name] = whole_number(name, options.get(name), *limits)
        if options["seed"] is None:
            # Below 2^53, so that every JSON reader keeps all its digits.
            options["seed"] = secrets.randbits(48)
        options["alpha"] = positive_number("alpha", options.get("alpha"))
        settings = cls(**options)
        one_of("method", settings.method, METHODS)
        one_of("variant", settings.variant, VARIANTS)
        one_of("scheme", settings.scheme or SCHEMES[0], SCHEMES)
        one_of("distribution", settings.distribution or DISTRIBUTIONS[0], DISTRIBUTIONS)
        if settings.alpha is not None and settings.alpha > 4:
            raise InputError(f"--alpha must be at most 4, not {settings.alpha:g}; try 0.999")
        if settings.alpha is not None and settings.distribution == "log":
            raise InputError("--alpha belongs to the geometric distribution; leave it out with log")
        return settings

    @property
    def vanilla(self) -> bool:
        return self.variant == "vanilla"

    @property
    def key(self) -> tuple[int, int]:
        """The Philox key of every random stream in the run."""
        first, second = np.random.SeedSequence(self.seed).generate_state(2, np.uint64)
        return int(first), int(second)
