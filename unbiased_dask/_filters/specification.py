"""Which filters to run, and what that costs. Known before anything runs or compiles."""

from dataclasses import dataclass

from unbiased_dask._filters.grid import Grid
from unbiased_dask._filters.system import System
from unbiased_dask._filters.workspace import bytes_per_particle


@dataclass(frozen=True)
class Scheme:
    """How a filter steps. `centred` removes the ensemble average of the noise."""

    vanilla: bool
    stable: bool
    centred: bool


@dataclass(frozen=True)
class Filters:
    """An ensemble at one level, and the others that share its noise.

    `coupled` adds the filter one level coarser. `halves` adds, at both levels, the same particles
    as two ensembles of half the size.
    """

    grid: Grid
    level: int
    particles: int
    coupled: bool = False
    halves: bool = False

    @property
    def levels(self) -> int:
        return 1 + self.coupled

    @property
    def splits(self) -> int:
        return 1 + self.halves

    @property
    def cost(self) -> int:
        """Particle-steps of all the ensembles."""
        steps = int(self.grid.total(self.level))
        return self.particles * self.splits * (steps + self.coupled * (steps // 2))

    def memory(self, system: System, scheme: Scheme) -> int:
        """Bytes. Blocks run one after another, unless a phi needs them together."""
        together = callable(system.quantity)
        dim = system.dim if together else system.largest_block
        copies = 4 * 8 * dim if together or callable(system.drift) else 0
        kernel = bytes_per_particle(dim, self.levels, self.splits, scheme.vanilla)
        return self.particles * (kernel + copies)
