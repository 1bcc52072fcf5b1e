"""Short trials of every class that the user wrote, so that a slip shows at once."""

from functools import partial
from pathlib import Path
from typing import Any

from dstorm.base.errors import DstormError, Faults
from dstorm.base.plugins import blamed
from dstorm.base.seeding import UserGenerators
from dstorm.base.user_code import is_users
from dstorm.data.dataset import Dataset
from dstorm.graphs.topology import Topology
from dstorm.methods import Method
from dstorm.methods.parts.local_optimizer import names_parameters, parts_of
from dstorm.network.transport.world import World
from dstorm.study import method_trial
from dstorm.study.checks import Found
from dstorm.study.data_checks import TRIAL_ROWS, trial_task
from dstorm.study.schema import Experiment
from dstorm.training.link_checks import conditions_for
from dstorm.training.loop import Loop, run

STEPS = 2


def try_user_code(
    experiment: Experiment, dataset: Dataset, topology: Topology, folder: Path
) -> Found:
    """The faults of a short run of each method that is the user's, or has a part that is.

    So is a method whose optimiser names parameters, which the model may lack.
    The user's model, loss and other parts of the problem are tried with the first method.
    """
    faults = Faults()
    problem_is_untried = _any_is_users(experiment.model, *experiment.components())
    for label, grid in experiment.methods.items():
        method = grid.candidates[0]
        links = conditions_for(method, experiment.network, folder, "method")
        has_users_code = _any_is_users(method, links.compression, *links.rules(), *parts_of(method))
        if problem_is_untried or has_users_code or names_parameters(method):
            key = f"methods.{label}"
            faults.attempt(key, _try_steps, experiment, method, dataset, topology, folder)
            problem_is_untried = False
    return faults.found


def _any_is_users(*parts: Any) -> bool:
    return any(part and is_users(type(part)) for part in parts)


def _try_steps(
    experiment: Experiment, method: Method, dataset: Dataset, topology: Topology, folder: Path
) -> None:
    rows = max(TRIAL_ROWS, method_trial.largest_batch(method))
    task = trial_task(dict(experiment) | {"method": method}, dataset, topology, folder, rows)
    with blamed("fails in its first two steps"), UserGenerators().kept():
        loop = Loop(task)
        loop.begin()
        for _ in range(STEPS):
            loop.step()
            loop.check_state()
    if _any_is_users(method, *parts_of(method)):
        _try_rank_counts(method)


def _try_rank_counts(method: Method) -> None:
    """On the lasso problem, since threads that play ranks could not share a random model."""
    for name in ("compression", "aggregation"):
        if method.link_setting(name):  # it sees one agent at a time, and may need its folder
            method = method.model_copy(update={name: None})
    rows = max(method_trial.ROWS, method_trial.largest_batch(method))
    task_for = partial(method_trial.lasso_task, method, rows=rows, fast_paths=False)
    try:
        with UserGenerators().kept():
            if method_trial.draws_globally(task_for(World())):
                return  # it runs on one rank only, so there is nothing to compare
            alone = run(task_for(World()))
    except DstormError:
        return  # it is made for another graph or model than this trial's
    method_trial.check_rank_counts(method, task_for, alone)
