"""The coarsest level worth trying, from the problem's own rates. It is free of units."""

import math

import numpy as np

from unbiased_dask._filters.system import System


def coarsest_level(system: System) -> int:
    """Its step is within the model's fastest time scale, and within the longest segment."""
    rate = 1 / np.diff(system.times, prepend=0.0).max()
    for block in system.blocks:
        fullest = np.trace(block.signal.information, axis1=1, axis2=2).argmax()
        hamiltonian = block.hamiltonian(int(fullest))
        rates = (np.abs(np.linalg.eigvals(matrix)).max() for matrix in (block.A, hamiltonian))
        rate = max(rate, *rates)
    rate = max(rate, 2 * system.drift_rate, system.inflation)
    return math.ceil(math.log2(rate) - 1e-6)
