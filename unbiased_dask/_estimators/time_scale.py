"""The coarsest level worth trying, from the problem's own rates. It is free of units."""

import math

import numpy as np

from unbiased_dask._filters.system import System

_LONGEST_RAMP = 60


def ramp_for(system: System, level: int) -> int:
    """How often a level's first step must be halved to resolve the prior's first contraction."""
    rate = max(
        np.abs(np.linalg.eigvals(block.P0 @ block.fullest_information)).max()
        for block in system.blocks
    )
    excess = math.ldexp(rate, -level)
    return min(math.ceil(math.log2(excess)), _LONGEST_RAMP) if excess > 4 else 0


def coarsest_level(system: System) -> int:
    """Its step is within the model's fastest time scale, and within the longest segment."""
    rate = 1 / np.diff(system.times, prepend=0.0).max()
    for block in system.blocks:
        hamiltonian = block.hamiltonian(block.fullest_information)
        rates = (np.abs(np.linalg.eigvals(matrix)).max() for matrix in (block.A, hamiltonian))
        rate = max(rate, *rates)
    rate = max(rate, 2 * system.drift_rate, system.inflation)
    return math.ceil(math.log2(rate) - 1e-6)
