"""How long a run goes on, and where it runs."""

from pathlib import Path
from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from dstorm.base.lookup import find_file, require_file
from dstorm.base.settings import Settings, added


class InOneMeasure(Settings):
    @model_validator(mode="after")
    def _one_measure(self) -> Self:
        if sum(value is not None for _, value in self) != 1:
            raise ValueError(f"give either {' or '.join(type(self).model_fields)}")
        return self


class Budget(InOneMeasure):
    """The length of a run, in iterations or in passes."""

    iterations: int | None = Field(None, ge=1, le=10**10)
    """Stop after this many iterations."""
    passes: float | None = Field(None, gt=0, le=10**8)
    """Stop once each agent has drawn this many times the mean shard size."""

    def spent(self, iteration: int, passes: float) -> float:
        """The share that is used up."""
        return iteration / self.iterations if self.iterations else passes / (self.passes or 1)

    def exceeds(self, other: "Budget") -> bool:
        """Never, if they are in different measures."""
        mine, its = self.iterations or self.passes, other.iterations or other.passes
        return bool(self.iterations) == bool(other.iterations) and (mine or 0) > (its or 0)


class InPasses(Settings):
    """A spacing that gives every method as many records, whatever an iteration costs it."""

    passes: float = Field(gt=0)
    """Passes between records."""

    def crossed(self, before: float, now: float) -> bool:
        return int(now / self.passes + 1e-9) > int(before / self.passes + 1e-9)


class StoredPoint(Settings):
    """Weights from a file."""

    file: str = Field(min_length=1)
    """A .npy array in the order of the model's parameters, or a saved model or its run's folder.
    {seed} stands for the run's seed."""

    @field_validator("file", mode="before")
    @classmethod
    def _as_text(cls, given: object) -> object:
        return str(given) if isinstance(given, Path) else given

    def path(self, key: str, seed: int, folder: Path) -> Path:
        name = self.file.replace("{seed}", str(seed))
        return find_file(f"{name}/model.safetensors", folder) or require_file(key, name, folder)


class Execution(Settings):
    """Where and how runs execute. No part of this identifies a run, so changes rerun nothing."""

    ranks: int = Field(1, ge=1)
    """MPI ranks for each run, from 1 to the number of agents."""
    device: Literal["auto", "cpu", "cuda"] = "auto"
    """`auto` takes a GPU for each rank if there is one. On Slurm, if the partition has any."""
    cuda_aware_mpi: bool = False
    """Hand GPU memory straight to MPI, instead of copying through the host."""
    tf32: bool = added(False)
    """Let newer GPUs multiply float32 with 10 bits of precision, which is faster."""
    threads: int = Field(1, ge=1)
    """CPU threads for each rank."""
    fast_paths: bool = True
    """Take all agents' gradients at once where that can be done; false takes them in turn."""
    checkpoint_seconds: float = Field(60, ge=0)
    """Time between checkpoints."""
    memory_mb: int = Field(2000, ge=1)
    """Memory that a cluster job requests for each rank."""
    minutes: int = Field(60, ge=1)
    """Time that a cluster job requests. A job that runs out goes on from its checkpoint."""
    runs_per_job: int | None = added(None, ge=1)
    """Runs that share a cluster job. Unset, it follows from their number and size."""
