"""Decentralized proximal stochastic optimisation.

The names in `__all__` are the public interface; the modules behind them may change.
"""

import os
import sys
from importlib import import_module

TYPE_CHECKING = False  # every job starts here, and `typing` would be a third of its start
if TYPE_CHECKING:
    from typing import Any

    from dstorm.analysis.study_results import load_results
    from dstorm.api import Result, local_agents, train
    from dstorm.base.errors import DstormError
    from dstorm.contract import check_method
    from dstorm.methods.method import Method, ScheduledMethod, State
    from dstorm.methods.optimizers import Optimizer
    from dstorm.methods.step_schedules import StepSchedule
    from dstorm.network.compression import Compression
    from dstorm.network.network import Network
    from dstorm.network.robust.aggregation import Aggregation
    from dstorm.network.robust.attacks import Attack
    from dstorm.problem.losses import Loss
    from dstorm.problem.models import Model
    from dstorm.problem.penalties import Penalty
    from dstorm.problem.problem import Problem
    from dstorm.problem.regularizers import Regularizer
    from dstorm.training.evaluation.extra_metrics import Metric
    from dstorm.training.evaluation.metrics import stationarity
    from dstorm.training.storage.saved_model import load_model

if sys.platform == "win32":  # locks, signals and the workflow's shell are those of POSIX
    sys.exit("On Windows dstorm needs WSL: run `wsl --install`, and then install dstorm inside it.")

# Otherwise MKL's rounding depends on a matrix's address, and so on the rank that holds an agent.
os.environ.setdefault("MKL_CBWR", "AUTO")

__version__ = "0.2.0"
__all__ = [
    "Aggregation",
    "Attack",
    "Compression",
    "DstormError",
    "Loss",
    "Method",
    "Metric",
    "Model",
    "Network",
    "Optimizer",
    "Penalty",
    "Problem",
    "Regularizer",
    "Result",
    "ScheduledMethod",
    "State",
    "StepSchedule",
    "check_method",
    "load_model",
    "load_results",
    "local_agents",
    "stationarity",
    "train",
]

# Imported on first use: torch takes seconds, and most commands never need it.
_MODULES = {
    "Aggregation": "network.robust.aggregation",
    "Attack": "network.robust.attacks",
    "Compression": "network.compression",
    "DstormError": "base.errors",
    "Loss": "problem.losses",
    "Method": "methods.method",
    "Metric": "training.evaluation.extra_metrics",
    "Model": "problem.models",
    "Network": "network.network",
    "Optimizer": "methods.optimizers",
    "Penalty": "problem.penalties",
    "Problem": "problem.problem",
    "Regularizer": "problem.regularizers",
    "Result": "api",
    "ScheduledMethod": "methods.method",
    "State": "methods.method",
    "StepSchedule": "methods.step_schedules",
    "check_method": "contract",
    "load_model": "training.storage.saved_model",
    "load_results": "analysis.study_results",
    "local_agents": "api",
    "stationarity": "training.evaluation.metrics",
    "train": "api",
}


def __getattr__(name: str) -> "Any":
    if name not in _MODULES:
        raise AttributeError(f"module 'dstorm' has no attribute '{name}'")
    return getattr(import_module(f"dstorm.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
