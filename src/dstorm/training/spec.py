"""`RunSpec`: the validated settings of one run, which are all of it but the data."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import torch
from torch import nn

from dstorm.base.errors import DstormError, Faults
from dstorm.base.settings import idle_settings
from dstorm.graphs.kinds import topology_of
from dstorm.graphs.topology import Topology
from dstorm.methods import METHODS, Method
from dstorm.network.conditions import Conditions
from dstorm.problem.losses import Loss
from dstorm.problem.models import MODELS, Model
from dstorm.training.link_checks import conditions_for
from dstorm.training.run_options import Budget, Execution
from dstorm.training.setup import Setup

ONLY_EVALUATED = {"kind": "central-sgd", "step": 1, "batch": 1}
"""A method that suits any run, for one that is evaluated but never trained."""

_DTYPES = {"None": None, "float32": torch.float32, "float64": torch.float64}


@dataclass(frozen=True, kw_only=True)
class RunSpec:
    """What to run. `dstorm.train`, a study's job and `dstorm check` each make one with `parse`."""

    model: nn.Module | Model
    """A module, which the run takes over without a copy, or a recipe for one."""
    topology: Topology
    graph_notes: tuple[str, ...]
    """What was assumed about the graph, unless an earlier job has already said so."""
    method: Method
    conditions: Conditions
    """The network's conditions, with the method's own compression."""
    setup: Setup
    """The keys that an experiment and `dstorm.train` share."""
    weight_arrays: Mapping[str, Any]
    """`start` and `reference`, where they were given as arrays, which a `Setup` cannot hold."""
    budget: Budget | None
    """None runs until a stream ends."""
    seed: int
    dtype: torch.dtype | None
    """None keeps the module's own."""
    execution: Execution
    folder: Path
    """Where the user's files are looked up."""

    @classmethod
    def parse(
        cls,
        *,
        model: Any,
        graph: Any,
        method: Any,
        iterations: int | None = None,
        passes: float | None = None,
        budget: Any = None,
        seed: int = 0,
        dtype: str | torch.dtype | None = None,
        execution: Any = None,
        folder: Path = Path(),
        **setup_keys: Any,
    ) -> Self:
        """Validate arguments as `dstorm.train` takes them, and report all their faults at once."""
        dtype_name = str(dtype).removeprefix("torch.")
        if dtype_name not in _DTYPES:
            raise DstormError(f"dtype should be float32 or float64, but is {dtype!r}")
        weight_arrays = {
            key: setup_keys.pop(key)
            for key in ("start", "reference")
            if hasattr(setup_keys.get(key), "shape")
        }
        faults = Faults()
        topology = faults.attempt("graph", topology_of, graph)
        method = faults.attempt("method", METHODS.build, method, folder)
        setup = faults.attempt("", Setup.build, setup_keys, folder)
        execution = faults.attempt("execution", Execution.parse, execution or {})
        if not isinstance(model, nn.Module):
            model = faults.attempt("model", MODELS.build, model, folder)
        budget = _parse_budget(budget, iterations, passes, faults)
        if not (hasattr(seed, "__index__") and seed >= 0):
            faults.add("seed", "should be a whole number, at least 0")
        if method and setup:
            conditions = faults.attempt("", conditions_for, method, setup.network, folder, "method")
        faults.raise_any()
        return cls(
            model=model,
            topology=topology,
            graph_notes=() if topology is graph else tuple(topology.notes),
            method=method,
            conditions=conditions,
            setup=setup,
            weight_arrays=weight_arrays,
            budget=budget,
            seed=seed,
            dtype=_DTYPES[dtype_name],
            execution=execution,
            folder=folder,
        )

    @property
    def data_dtype(self) -> torch.dtype:
        """The type in which prepared data is read: the run's, or the module's, or float32."""
        parameters = self.model.parameters() if isinstance(self.model, nn.Module) else ()
        return self.dtype or next((parameter.dtype for parameter in parameters), torch.float32)

    def warn_of_idle_settings(self) -> None:
        """Name each setting that has no effect, as loading a study does."""
        parts = {"method": self.method, "model": self.model, **dict(self.setup)}
        of_setup = self.setup.idle_under([self.method], self.data_dtype == torch.float64)
        for path, warning in (*idle_settings(parts), *of_setup):
            logging.getLogger("dstorm").warning(f"{path}: {warning}")

    def with_loss(self, loss: Loss) -> Self:
        return replace(self, setup=self.setup.model_copy(update={"loss": loss}))


def _parse_budget(
    budget: Any, iterations: int | None, passes: float | None, faults: Faults
) -> Budget | None:
    """`iterations` and `passes` are short ways to write a budget."""
    if iterations is None and passes is None:
        return None if budget is None else faults.attempt("budget", Budget.parse, budget)
    if budget is not None:
        faults.add("budget", "cannot stand beside `iterations` or `passes`")
    return faults.attempt("", Budget.parse, {"iterations": iterations, "passes": passes})
