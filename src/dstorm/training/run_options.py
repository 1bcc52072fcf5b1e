"""How long a run goes on, and where it runs."""

from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from dstorm.base.io.lookup import find_file, require_file
from dstorm.base.settings import Settings, added


class InOneMeasure(Settings):
    @model_validator(mode="after")
    def _one_measure(self) -> Self:
        if sum(value is not None for _, value in self) != 1:
            first, second, *others = type(self).model_fields
            raise ValueError(f"give either {first} or {second}, or one of {', '.join(others)}")
        return self

    def given(self) -> tuple[str, Any]:
        """The measure's name, and its value."""
        return next((name, value) for name, value in self if value is not None)


class Budget(InOneMeasure):
    """The length of a run. It ends with the iteration that reaches this cost."""

    iterations: int | None = Field(None, ge=1, le=10**10)
    """Stop after this many iterations."""
    passes: float | None = Field(None, gt=0, le=10**8)
    """Stop once each agent has drawn this many times the mean shard size."""
    gradients: float | None = added(None, gt=0)
    """Of single samples, for each agent."""
    rounds: float | None = added(None, gt=0)
    """Of communication."""
    bytes: float | None = added(None, gt=0)
    """Sent by each agent, on average."""
    simulated_seconds: float | None = added(None, gt=0)
    """By the times in `network`."""

    def exceeds(self, other: "Budget") -> bool:
        """Never, if they are in different measures."""
        (measure, mine), (its_measure, its) = self.given(), other.given()
        return measure == its_measure and mine > its


class Spacing(InOneMeasure):
    """Of the records, so that every method has as many, whatever an iteration costs it."""

    passes: float | None = added(None, gt=0)
    """Passes between records."""
    gradients: float | None = added(None, gt=0)
    """Gradients between records."""
    rounds: float | None = added(None, gt=0)
    """Rounds between records."""
    bytes: float | None = added(None, gt=0)
    """Bytes between records."""
    simulated_seconds: float | None = added(None, gt=0)
    """Simulated seconds between records."""


UNTIMED = "there is no simulated time: give `network` a latency_ms, bandwidth_mbps or gradient_ms"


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
