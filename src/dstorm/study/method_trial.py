"""A small lasso problem to try a method on, and the check that rank counts agree on it.

`dstorm check` and `dstorm.check_method` share both.
"""

import copy
from collections.abc import Callable

import torch
from torch import Tensor, nn

from dstorm.base.errors import DstormError
from dstorm.base.seeding import UserGenerators
from dstorm.methods import Method
from dstorm.methods.parts.local_optimizer import takes_a_regularizer
from dstorm.network.transport.threads import in_threads
from dstorm.network.transport.world import World
from dstorm.training.assembly import make_task
from dstorm.training.loop import Loop, Outcome, run, seed_of_step
from dstorm.training.spec import RunSpec
from dstorm.training.task import Task

AGENTS = 5
FEATURES = 6
ROWS = 512
"""Of the smallest shard, unless a batch needs more."""
L1_STRENGTH = 0.02
SHORT_ITERATIONS = 12


def largest_batch(method: Method) -> int:
    """The most samples that one of its parameters named …batch asks for."""
    sizes = [size for name, size in method if name.endswith("batch") and isinstance(size, int)]
    return max(sizes, default=1)


def l1_strength(method: Method) -> float:
    """0 for a method whose optimiser takes no regulariser: it is tried on plain least squares."""
    return L1_STRENGTH if takes_a_regularizer(method) else 0.0


def lasso_task(method: Method, world: World, rows: int = ROWS, fast_paths: bool = True) -> Task:
    """A short run of a copy of the method, over a path."""
    module = nn.Linear(FEATURES, 1, bias=False, dtype=torch.float64)
    nn.init.constant_(module.weight, 0.5)
    strength = l1_strength(method)
    spec = RunSpec.parse(
        model=module,
        graph={"kind": "path", "agents": AGENTS},
        method=copy.deepcopy(method),
        regularizer={"kind": "l1", "strength": strength} if strength else "none",
        loss="mse",
        iterations=SHORT_ITERATIONS,
        execution={"device": "cpu", "fast_paths": fast_paths},
    )
    return make_task(spec, lasso_data(rows), world=world)


def lasso_data(rows: int = ROWS) -> list[tuple[Tensor, Tensor]]:
    """Each agent's samples follow its own perturbation of one sparse weight vector."""
    generator = torch.Generator().manual_seed(0)

    def normal(*shape: int) -> Tensor:
        return torch.randn(*shape, generator=generator, dtype=torch.float64)

    truth = normal(FEATURES, 1) * (torch.arange(FEATURES) % 2)[:, None]
    inputs = [0.6 * normal(rows + 32 * agent, FEATURES) for agent in range(AGENTS)]
    return [(x, x @ (truth + 0.2 * normal(FEATURES, 1)) + 0.1 * normal(len(x), 1)) for x in inputs]


def draws_globally(task: Task) -> bool:
    """Whether a short run of the user's method draws from the global generators."""
    generators = UserGenerators()
    with generators.kept():
        loop = Loop(task)
        for step, advance in enumerate([loop.begin, *SHORT_ITERATIONS * [loop.step]]):
            advance()
            position = generators.position()
            generators.seed(seed_of_step(task, step))
            if generators.position() != position:
                return True
    return False


def check_rank_counts(method: Method, task_for: Callable[[World], Task], alone: Outcome) -> None:
    """Refuse a method whose run over several ranks is not `alone`, its run in one process."""
    cause = (
        f"{type(method).__name__} reads other agents' rows, or has random numbers of its own. Reach"
        " those rows only through `network`, and draw from `problem.normal` or `problem.uniform`"
    )
    expected = _all_rows([alone])
    tolerance = 1e-10 * max(1.0, float(expected.nan_to_num(0, 0, 0).abs().max()))
    for ranks in (2, AGENTS):
        try:
            with UserGenerators().kept():  # threads would restore each other's
                outcomes = in_threads(ranks, lambda world: run(task_for(world)))
        except Exception as error:  # ranks that fall out of step may fail anywhere
            raise DstormError(f"a run over {ranks} ranks fails ({error}): {cause}") from error
        found = _all_rows(outcomes)
        if not torch.allclose(found, expected, rtol=0, atol=tolerance, equal_nan=True):
            distance = float((found - expected).abs().max())
            raise DstormError(f"a run over {ranks} ranks ends {distance:.3g} away: {cause}")


def _all_rows(outcomes: list[Outcome]) -> Tensor:
    """The trained model and every agent's row, since their mean alone may hide a difference."""
    return torch.cat([outcomes[0].weights[None], *(outcome.agents for outcome in outcomes)])
