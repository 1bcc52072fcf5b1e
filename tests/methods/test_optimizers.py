"""Local optimisers: against `torch.optim`, against values worked out by hand, and in a study."""

import copy
from pathlib import Path

import pytest
import torch
from jobs.studies import SYNTHETIC, run_to_tables
from support import experiment, write_study
from tasks import build_task
from torch import nn
from training.plain import PAIR, descend, flat, shards

import dstorm
from dstorm.jobs.planning.plan import Plan
from dstorm.methods import METHODS
from dstorm.methods.optimizers import OPTIMIZERS
from dstorm.network.transport.threads import in_threads
from dstorm.study.load import load_study
from dstorm.training import loop
from dstorm.training.storage.fingerprint import checkpoint_for

AUTOGRAD = {"device": "cpu", "fast_paths": False}
IN_TORCH = {"sgd": torch.optim.SGD, "adam": torch.optim.Adam, "adamw": torch.optim.AdamW}
ADAMW = {"kind": "adamw", "weight_decay": 0.3, "no_decay": "*.bias"}
RULES = [
    {"kind": "sgd", "momentum": 0.8, "weight_decay": 0.2},
    {"kind": "sgd", "momentum": 0.8, "nesterov": True, "weight_decay": 0.2, "no_decay": "*.bias"},
    {"kind": "adam", "betas": (0.0, 0.9), "eps": 0.01, "weight_decay": 0.2},
    {"kind": "adam"},
    {"kind": "adamw"},
    ADAMW,
]
TAKERS = [
    {"kind": "dpsgd"},
    {"kind": "choco-sgd", "order": "step_then_mix", "local_steps": 2},
    {"kind": "sgp"},
    {"kind": "sgp", "order": "mix_with_step"},
    {"kind": "central-sgd", "schedule": "constant"},
    {"kind": "noloco", "local_steps": 3, "outer_step": 1, "outer_momentum": 0},
    {"kind": "diloco", "local_steps": 2, "outer_step": 1, "outer_momentum": 0},
]


def mlp():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(6, 4), nn.Tanh(), nn.Linear(4, 3)).double()


def doubles(agents):
    return [(x.double(), y) for x, y in shards(agents=agents)]


@pytest.mark.parametrize(
    ("method", "rule"),
    [*((TAKERS[0], rule) for rule in RULES), *((method, ADAMW) for method in TAKERS[1:])],
    ids=str,
)
def test_one_agent_equals_torch_optim(method, rule):
    module = mlp()
    ((inputs, targets),) = data = doubles(1)
    settings = method | {"step": 0.05, "batch": "full", "optimizer": rule, "clip": 0.4}
    alone = {"kind": "complete", "agents": 1}
    result = descend(module, data, graph=alone, method=settings, iterations=6, execution=AUTOGRAD)

    options = {key: rule[key] for key in rule.keys() - {"kind", "no_decay"}}
    groups = [
        {"params": [layer.weight for layer in module[::2]]},
        {"params": [layer.bias for layer in module[::2]]},
    ]
    if "no_decay" in rule:
        groups[1]["weight_decay"] = 0
    optimizer = IN_TORCH[rule["kind"]](groups, lr=0.05, **options)
    for _ in range(6 * method.get("local_steps", 1)):
        optimizer.zero_grad()
        nn.functional.cross_entropy(module(inputs), targets).backward()
        norm = torch.cat([part.grad.flatten() for part in module.parameters()]).norm()
        for part in module.parameters():
            part.grad *= min(1, 0.4 / norm)
        optimizer.step()
    torch.testing.assert_close(flat(result.model), flat(module), rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("rule", "gradients", "expected"),
    [
        ({"kind": "adam", "eps": 0}, [1, 3, 2, 2], [-0.1, -0.191778, -0.285887, -0.381273]),
        ({"kind": "sgd", "momentum": 0.9, "nesterov": True}, [1, 1], [-0.19, -0.461]),
    ],
)
def test_steps_worked_out_by_hand(rule, gradients, expected):
    optimizer = OPTIMIZERS.build(rule)
    x = torch.zeros(1, 1)
    state = optimizer.init(x)
    for k, g in enumerate(gradients):
        x = x - 0.1 * optimizer.direction(torch.full((1, 1), float(g)), x, state, k)
        assert float(x) == pytest.approx(expected[k], abs=1e-6)


@pytest.mark.parametrize(
    ("method", "start", "gradients", "expected"),
    [
        ({"kind": "dpsgd", "step": 0.1}, [0, 0], [-1, 1], [0.1, -0.1]),
        ({"kind": "dpsgd", "step": 0.1, "order": "step_then_mix"}, [0, 0], [-1, 1], [0, 0]),
        (
            {"kind": "noloco", "step": 1, "local_steps": 1, "optimizer": "sgd"},
            [0, 2],
            [-1, -3],
            [2.1, 2.7],
        ),
    ],
)
def test_two_agents_worked_out_by_hand(method, start, gradients, expected):
    task = build_task(mlp(), doubles(2), PAIR, method | {"batch": 1}, iterations=1)
    x, problem, network, _ = task.assemble()
    problem.gradient = lambda x, batch: torch.ones_like(x) * torch.tensor(gradients)[:, None]
    x = torch.ones_like(x) * torch.tensor(start)[:, None]
    state = task.method.update(task.method.init(x, problem, network), 0, problem, network)
    assert state["x"][:, 0].tolist() == pytest.approx(expected)


class Signum(dstorm.Optimizer):
    """It shares one tensor between two entries, and returns a part of its state."""

    decoupled = True

    def init(self, x):
        zeros = torch.zeros_like(x)
        return {"m": zeros, "u": zeros, "steps": 0}

    def direction(self, g, x, state, k):
        assert state["steps"] == k
        state["steps"] += 1
        state["m"].lerp_(g, 0.5)
        return state["u"].lerp_(state["m"].sign(), 0.5)


@pytest.mark.parametrize(
    ("method", "rule"),
    [*((method, ADAMW) for method in TAKERS), (TAKERS[1], Signum(weight_decay=0.1))],
    ids=str,
)
def test_a_run_is_the_same_in_place_resumed_and_over_ranks(tmp_path, method, rule):
    settings = method | {"step": 0.05, "batch": 4, "optimizer": rule, "clip": 0.4}
    network = {
        "link_failure": 0.3,
        "compression": {"kind": "top_k", "share": 0.5},
        "activity": {"kind": "independent", "probability": 0.7} if "order" in method else None,
    }
    modules = [mlp().float() for _ in range(5)]

    def task(**keys):
        ring = {"kind": "ring", "agents": 3}
        keys |= {"iterations": 6, "execution": AUTOGRAD, "network": network}
        return build_task(modules.pop(), shards(agents=3), ring, settings, **keys)

    whole = loop.run(task())
    stepped = loop.Loop(task())
    stepped.begin()
    for _ in range(3):
        before = stepped.now.state
        kept = copy.deepcopy(before)
        stepped.step()
        torch.testing.assert_close(before, kept, rtol=0, atol=0)
    checkpoint = checkpoint_for(stepped.task, tmp_path / "checkpoint")
    checkpoint.save(stepped.snapshot())
    assert torch.equal(loop.run(task(), checkpoint).agents, whole.agents)
    assert not list(tmp_path.glob("*unused*"))
    by_rank = in_threads(2, lambda world: loop.run(task(world=world)).agents)
    assert torch.equal(torch.cat(by_rank), whole.agents)


def test_an_inactive_agents_adam_waits_for_it():
    """With no links up, the slow agent's 3 steps in 5 ticks are those of 3 plain iterations."""
    method = {"kind": "dpsgd", "step": 0.05, "batch": "full", "optimizer": "adam"}

    def slow_agent(iterations, **network):
        keys = {"network": {"offline": 1 - 1e-9} | network, "execution": AUTOGRAD}
        task = build_task(mlp(), doubles(2), PAIR, method, iterations=iterations, **keys)
        return loop.run(task).agents[1]

    in_ticks = slow_agent(5, activity="by_speed", gradient_ms=[1, 2])
    torch.testing.assert_close(in_ticks, slow_agent(3), rtol=0, atol=1e-14)


def test_a_checkpoint_of_another_optimizer_or_schedule_is_not_resumed(tmp_path):
    class Plain(dstorm.Optimizer):
        def direction(self, g, x, state, k):
            return g

    class Doubled(dstorm.Optimizer):
        def direction(self, g, x, state, k):
            return 2 * g

    changes = [
        {"optimizer": "adam"},
        {"optimizer": "adamw"},
        {"optimizer": Plain()},
        {"optimizer": Doubled()},
        {"schedule": lambda k: 1},
        {"schedule": lambda k: 2},
    ]
    for number, change in enumerate(changes):
        method = {"kind": "dpsgd", "step": 0.1, "batch": 4} | change
        descend(mlp(), doubles(2), method=method, checkpoint=tmp_path / "c", execution=AUTOGRAD)
        assert len(list(tmp_path.glob("*unused*"))) == number


@pytest.mark.parametrize(
    ("method", "keys", "message"),
    [
        ({"optimizer": "adam"}, {"regularizer": {"kind": "l1", "strength": 1}}, "another problem"),
        ({"kind": "diloco"}, {"regularizer": {"kind": "box", "upper": 1}}, "adamw scales"),
        ({"optimizer": Signum()}, {"regularizer": {"kind": "box", "upper": 1}}, "no `prox_step`"),
        ({"optimizer": "adam", "momentum": 0.5}, {}, "method.momentum: cannot stand beside"),
        ({"optimizer": {"kind": "sgd", "nesterov": True}}, {}, "needs a `momentum`"),
        ({"optimizer": "adma", "clip": 0}, {}, "(?s)optimizer.kind.*'adam'.*method.clip"),
        ({"optimizer": {"kind": "adam", "lr": 1}}, {}, "method.optimizer.lr: unknown key"),
        ({"optimizer": torch.optim.Adam}, {}, "subclass of dstorm.Optimizer"),
        ({"optimizer": ADAMW | {"no_decay": "bias"}}, {}, r"did you mean '\*.bias'"),
    ],
)
def test_what_cannot_work_is_refused(method, keys, message):
    method = {"kind": "dpsgd", "step": 0.1, "batch": 4} | method
    with pytest.raises(dstorm.DstormError, match=message):
        descend(mlp(), doubles(2), method=method, execution=AUTOGRAD, **keys)


@pytest.mark.parametrize(
    ("name", "slip", "message"),
    [
        ("init", lambda self, x: None, "init must give a dict"),
        ("init", lambda self, x: {"w": x}, "none of the keys x, w"),
        ("direction", lambda self, g, x, state, k: g[0], "direction must give a float64 tensor"),
        ("direction", lambda self, g, x, state, k: state["v"], "direction fails: KeyError"),
        ("direction", lambda self, g, x, state, k: state.setdefault("x", g), "without adding 'x'"),
        ("prox_step", lambda self, alpha: -alpha, "prox_step must give a number above 0"),
    ],
)
def test_a_slip_in_a_users_optimizer_is_named(name, slip, message):
    body = {"__module__": __name__, "direction": lambda self, g, x, state, k: g, name: slip}
    method = {"kind": "dpsgd", "step": 0.1, "batch": 4}
    method["optimizer"] = type("Mine", (dstorm.Optimizer,), body)()
    keys = {"regularizer": {"kind": "box", "upper": 1} if name == "prox_step" else None}
    with pytest.raises(dstorm.DstormError, match=f"the optimizer Mine.*{message}"):
        descend(mlp(), doubles(2), method=method, execution=AUTOGRAD, **keys)


def test_a_long_gradient_is_clipped_to_rounding():
    model = nn.Linear(300_000, 10)
    data = [(torch.rand(2, 300_000), torch.arange(2))] * 2
    method = {"kind": "dpsgd", "step": 1, "batch": 2, "clip": 0.5}
    x, problem, *_ = build_task(
        model, data, PAIR, method, iterations=1, execution=AUTOGRAD
    ).assemble()
    norms = problem.gradient(x, problem.draw(2)).double().norm(dim=1)
    assert norms.tolist() == pytest.approx([0.5, 0.5], rel=2e-6)


def test_clip_holds_for_a_users_method_unless_that_has_its_own_use_for_the_name():
    class Plain(dstorm.Method):
        def init(self, x, problem, network):
            return {"x": x}

        def update(self, state, k, problem, network):
            return {"x": state["x"] - problem.gradient(state["x"], problem.draw("full"))}

    class Mixin:
        def clip(self):
            return 0.01

    class WithField(Plain):
        clip: float = 0.01
        optimizer: str = "mine"
        order: int = 2

    class WithFunction(Mixin, Plain):
        pass

    def moved(method):
        keys = {"graph": {"kind": "complete", "agents": 1}, "iterations": 1, "execution": AUTOGRAD}
        result = descend(mlp(), doubles(1), method=method, **keys)
        return float((flat(result.model) - flat(mlp())).norm())

    assert moved(Plain(clip=0.01, batch=1)) == pytest.approx(0.01)
    assert moved(WithField(batch=1)) == moved(WithFunction(batch=1)) == moved(Plain(batch=1)) > 0.1


OWN = """
import dstorm

class Scaled(dstorm.Optimizer):
    scale: float = 1.0

    def direction(self, g, x, state, k):
        return self.scale * g

class Peeks(dstorm.Optimizer):
    def direction(self, g, x, state, k):
        return g / g.norm()
"""
DECAY = """
import dstorm

class Decay(dstorm.StepSchedule):
    rate: float = 0.9

    def multiplier(self, k, problem):
        return self.rate**k
"""


def study_of(folder, method, **changes):
    method = {"kind": "dpsgd", "step": 0.01, "batch": 4} | method
    keys = {"methods": {"m": method}, "budget": {"iterations": 3}, "model": "linear"}
    keys = SYNTHETIC | keys | {"regularizer": "none"} | changes
    return load_study([write_study(folder, {"e": experiment(**keys)})])


def test_a_study_tunes_a_users_optimizer_and_schedule_and_follows_their_edits(tmp_path):
    def runs():
        plan = Plan(study_of(tmp_path, method), tmp_path / "out")
        plan.gather_selected()
        return {path for path, job in plan.jobs.items() if job.record.stage == "train"}

    Path(tmp_path, "own.py").write_text(OWN)
    Path(tmp_path, "decay.py").write_text(DECAY)
    method = {
        "optimizer": {"grid": [{"kind": "own.py:Scaled", "scale": 2}, "adam"]},
        "schedule": {"kind": "decay.py:Decay", "rate": {"grid": [0.5, 0.8]}},
    }
    run_to_tables(study_of(tmp_path, method), tmp_path / "out")
    assert "schedule.rate=0.8" in (tmp_path / "out/tuning/e.csv").read_text()
    for file, text in (("own.py", OWN), ("decay.py", DECAY)):
        before = runs()
        Path(tmp_path, file).write_text(text + "# edited\n")
        assert runs() != before


def test_a_study_refuses_adam_with_a_regularizer_before_any_job(tmp_path):
    with pytest.raises(dstorm.DstormError, match=r"methods\.m\.optimizer: adam scales"):
        study_of(tmp_path, {"optimizer": "adam"}, regularizer={"kind": "l1", "strength": 1})


def test_the_contract_finds_an_optimizer_that_reads_other_agents_rows(tmp_path):
    Path(tmp_path, "own.py").write_text(OWN)
    method = METHODS.build({"kind": "dpsgd", "step": 0.1, "optimizer": "own.py:Peeks"}, tmp_path)
    with pytest.raises(dstorm.DstormError, match="ranks: a run over 2 ranks"):
        dstorm.check_method(method, iterations=20)
