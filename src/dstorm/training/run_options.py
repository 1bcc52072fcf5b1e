"""Small sections of a run's settings: its budget, records, files of weights and execution."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import Field, create_model, field_validator, model_validator

from dstorm.base.io.lookup import find_file, require_file
from dstorm.base.quantities import COSTS, TIMING_KEYS
from dstorm.base.settings import Settings, added

UNTIMED = (
    f"there is no simulated time: give `network` a {', '.join(TIMING_KEYS[:-1])} or"
    f" {TIMING_KEYS[-1]}"
)
"""The fault of a setting in a cost that `needs_clock`, on a network without one."""
_DEVICES = "^(auto|cpu|cuda|cuda:(0|[1-9][0-9]?))$"


class OneCost(Settings):
    """Settings with a key for each cost, of which exactly one is given."""

    @model_validator(mode="after")
    def _one_measure(self) -> Self:
        if sum(value is not None for _, value in self) != 1:
            first, second, *others = type(self).model_fields
            raise ValueError(f"give either {first} or {second}, or one of {', '.join(others)}")
        return self

    def given(self) -> tuple[str, Any]:
        """The name of the cost that is given, and its value."""
        return next((name, value) for name, value in self if value is not None)


M = TypeVar("M", bound=OneCost)


def with_all_costs(
    annotation: Any, help_text: str, **limits: float
) -> Callable[[type[M]], type[M]]:
    """A class decorator that adds a key for each repeatable cost that the class does not declare.

    Args:
        annotation: The type of the keys' values.
        help_text: What `dstorm list` says of a key, with {unit} for the cost's unit.
        limits: Bounds on the values, as pydantic's `Field` takes them.
    """

    def decorate(declared: type[M]) -> type[M]:
        fields: dict[str, Any] = {}
        for name, cost in COSTS.items():
            if cost.repeatable and name not in declared.model_fields:
                description = help_text.format(unit=cost.unit)
                fields[name] = annotation | None, added(None, description=description, **limits)
        return create_model(
            declared.__name__,
            __base__=declared,
            __doc__=declared.__doc__,
            __module__=declared.__module__,
            **fields,
        )

    return decorate


@with_all_costs(float, "Stop after this many {unit}.", gt=0)
class Budget(OneCost):
    """The length of a run. It ends with the iteration that reaches this cost."""

    iterations: int | None = Field(None, ge=1, le=10**10)
    """Stop after this many iterations."""
    passes: float | None = Field(None, gt=0, le=10**8)
    """Stop once each agent has drawn this many times the mean shard size."""

    def exceeds(self, other: "Budget") -> bool:
        """Whether this is the larger budget. Budgets in different costs cannot be compared."""
        measure, limit = self.given()
        other_measure, other_limit = other.given()
        return measure == other_measure and limit > other_limit


@with_all_costs(float, "The gap between records, in {unit}.", gt=0)
class Spacing(OneCost):
    """The gap between records as a cost, which gives every method the same number of records."""

    iterations: int | None = added(None, ge=1)
    """The gap between records, in iterations."""


class Measure(Settings):
    """What each record of the metrics covers."""

    rows: int | None = Field(None, ge=1)
    """Take the training metrics on a fixed sample of this many rows of each agent's shard."""
    stationarity: bool = True
    """False leaves out stationarity, and with it the backward pass over the training data."""
    per_agent: bool = False
    """Also take the test metrics at each agent's own model: their mean, and the worst accuracy."""


class StoredPoint(Settings):
    """Weights from a file."""

    file: str = Field(min_length=1)
    """A .npy array in the order of the model's parameters, or a saved model or its run's folder.
    {seed} stands for the run's seed."""

    @field_validator("file", mode="before")
    @classmethod
    def _as_text(cls, file: object) -> object:
        return str(file) if isinstance(file, Path) else file

    def path(self, key: str, seed: int, folder: Path) -> Path:
        """The file for this seed. `key` names the setting, in case the file is missing."""
        name = self.file.replace("{seed}", str(seed))
        return find_file(f"{name}/model.safetensors", folder) or require_file(key, name, folder)


class Execution(Settings):
    """Where and how runs execute. No part of this identifies a run, so changes rerun nothing."""

    ranks: int = Field(1, ge=1)
    """Processes for each run, from 1 to the number of agents. A study starts them with MPI."""
    transport: Literal["auto", "mpi", "torch"] = added("auto")
    """What carries the ranks' messages. `torch` is torch.distributed: gloo on the CPU, and NCCL on
    GPUs. `auto` takes the launcher's own: MPI in a study, and `torch` under torchrun."""
    device: Literal["auto", "cpu", "cuda"] | Annotated[str, Field(pattern=_DEVICES)] = "auto"
    """`cpu`, `cuda`, or one GPU such as `cuda:1`. `auto` takes a GPU for each rank if there is one.
    On Slurm, if the partition has any."""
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
    """Runs that share a job; on one machine, at most. Unset, it follows their number and size."""

    @field_validator("device", mode="before")
    @classmethod
    def _a_device(cls, device: object) -> str:
        name = str(device).strip().casefold()  # it may be a torch.device
        if not re.fullmatch(_DEVICES, name):
            raise ValueError(f"must be auto, cpu, cuda or one GPU such as cuda:1, not {name!r}")
        return name
