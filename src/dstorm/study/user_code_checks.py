"""Two steps of every class that the user wrote, on a few rows, so that a typo shows at once."""

from pathlib import Path
from typing import Any

from dstorm.base.errors import Faults
from dstorm.base.own_imports import defining_files
from dstorm.base.plugins import blamed
from dstorm.data.dataset import Dataset
from dstorm.graphs.topology import Topology
from dstorm.methods import Method
from dstorm.study.checks import Found
from dstorm.study.data_checks import TRIAL_ROWS, trial_task
from dstorm.study.schema import Experiment
from dstorm.training.link_checks import conditions_for
from dstorm.training.loop import Loop
from dstorm.training.storage.checkpoint import split_state

STEPS = 2


def try_user_code(
    experiment: Experiment, dataset: Dataset, topology: Topology, folder: Path
) -> Found:
    """The faults of a short run of each method that is the user's, or has the user's compression.

    The user's model, loss and other parts of the problem are tried with the first method.
    """
    faults = Faults()
    problem_is_untried = _any_is_users(experiment.model, *experiment.components())
    for label, grid in experiment.methods.items():
        method = grid.candidates[0]
        compression = conditions_for(method, experiment.network, folder, "method").compression
        if problem_is_untried or _any_is_users(method, compression):
            key = f"methods.{label}"
            faults.attempt(key, _try_steps, experiment, method, dataset, topology, folder)
            problem_is_untried = False
    return faults.found


def _any_is_users(*parts: Any) -> bool:
    return any(defining_files(type(part)) for part in parts)


def _try_steps(
    experiment: Experiment, method: Method, dataset: Dataset, topology: Topology, folder: Path
) -> None:
    batches = [size for name, size in method if name.endswith("batch") and isinstance(size, int)]
    parts = dict(experiment) | {"method": method}
    task = trial_task(parts, dataset, topology, folder, rows=max([TRIAL_ROWS, *batches]))
    with blamed("fails in its first two steps"):
        loop = Loop(task)
        loop.begin()
        for _ in range(STEPS):
            loop.step()
            split_state(loop.now.state)  # refuses a state that no checkpoint could hold
