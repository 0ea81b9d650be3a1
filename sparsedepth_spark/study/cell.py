"""A cell of the study: where its data sets come from, and the row that each gives."""

from dataclasses import dataclass, replace
from typing import Any

from ..settings import Settings
from ..stats import Array
from .generators import Sample, Simulation, thin
from .trial import measure


@dataclass(frozen=True)
class Cell:
    """A row of the paper's tables: a simulation, or dense curves (n, G) to thin."""

    name: str
    settings: Settings
    simulation: Simulation | None = None
    thinning: tuple[Array, Array, int, int] | None = None

    def dataset(self, index: int) -> tuple[Sample, Settings]:
        seed = (self.settings.seed << 20) + index
        if self.simulation is not None:
            sample = replace(self.simulation, seed=seed).chunk()
        else:
            assert self.thinning is not None
            sample = thin(*self.thinning, seed)
        domain = sample.grid[0], sample.grid[-1]
        return sample, replace(self.settings, seed=seed, domain=domain, grid_size=len(sample.grid))

    def row(self, index: int) -> dict[str, Any]:
        measured = measure(*self.dataset(index), self.simulation)
        finite = {name: None if value != value else value for name, value in measured.items()}
        return {"cell": self.name, "estimator": self.settings.estimator, "dataset": index, **finite}
