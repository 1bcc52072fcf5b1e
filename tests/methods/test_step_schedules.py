"""Each schedule gives its step sizes, under a budget in iterations or in passes."""

import math

import pytest
from torch import nn
from training.plain import descend, shards

import dstorm


class Linear(dstorm.StepSchedule):
    slope: float = 0.5

    def multiplier(self, k, problem):
        return 1 - self.slope * problem.spent(k)


def steps_of(schedule, **budget):
    seen = []

    class Own(dstorm.ScheduledMethod):
        def init(self, x, problem, network):
            return {"x": x}

        def update(self, state, k, problem, network):
            seen.append(self.step_at(k, problem))
            problem.draw(self.batch)
            return state

    descend(nn.Linear(6, 3), shards(), method=Own(step=2, batch=10, schedule=schedule), **budget)
    return seen


@pytest.mark.parametrize("budget", [{"iterations": 4}, {"iterations": None, "passes": 1}])
@pytest.mark.parametrize(
    ("schedule", "expected"),
    [
        ("constant", [2, 2, 2, 2]),
        ("inverse_sqrt", [2, 2**0.5, 2 / 3**0.5, 1]),
        ("steps", [2, 2, 0.2, 0.02]),
        ({"kind": "steps", "at": [1, 3], "factor": 0.5}, [2, 1, 1, 0.5]),
        ("cosine", [1 + math.cos(math.pi * k / 4) for k in range(4)]),
        ({"kind": "inverse_sqrt", "warmup": 3}, [2 / 3, 4 / 3 / 2**0.5, 2 / 3**0.5, 1]),
        ("inverse", [2, 1, 2 / 3, 0.5]),
        ({"kind": "inverse", "offset": 4}, [2 / 4, 2 / 5, 2 / 6, 2 / 7]),
        (lambda k: 0.5**k, [2, 1, 0.5, 0.25]),
        ({"kind": lambda k: 3, "warmup": 3}, [2, 4, 6, 6]),
        (Linear(slope=1, warmup=2), [1, 1.5, 1, 0.5]),
    ],
)
@pytest.mark.slow
def test_a_schedule_gives_its_steps(schedule, expected, budget):
    assert steps_of(schedule, **budget) == pytest.approx(expected)


@pytest.mark.parametrize("factor", [0, -1, math.nan, None])
def test_a_users_schedule_must_give_a_positive_number(factor):
    with pytest.raises(dstorm.DstormError, match="schedule <lambda> must give a finite number"):
        steps_of(lambda k: factor)
