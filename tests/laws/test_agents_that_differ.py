"""Inactive agents, attacks and aggregation hold with every method, graph and kind of link.

The run is the same at any rank count and after a checkpoint, and each setting changes it.
"""

import copy
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch
from laws.registries import AGENT_RULES, AGENTS, GRAPHS, LINKS, METHODS, pairwise
from tasks import build_task

from dstorm import methods
from dstorm.graphs.kinds import topology_of
from dstorm.network.conditions import Conditions
from dstorm.network.robust.aggregation import Aggregation
from dstorm.network.robust.attacks import Attack
from dstorm.network.transport.threads import in_threads
from dstorm.network.transport.world import World
from dstorm.training.link_checks import conditions_for, link_faults
from dstorm.training.loop import Loop, run
from dstorm.training.storage.checkpoint import Checkpoint, Identity

ITERATIONS = 6
GENERATOR = torch.Generator().manual_seed(0)
DATA = [torch.randn(96, 4, generator=GENERATOR).double().split(3, 1) for _ in range(AGENTS)]
START = torch.randn(AGENTS, 3, generator=GENERATOR).double()
SOME_GRAPHS = {kind: GRAPHS[kind] for kind in ("edges", "base", "directed_exponential")}
SOME_GRAPHS["matchings"] = GRAPHS["random_matching"] | {"within": "ring"}
SOME_LINKS = {
    "ideal": {},
    "failing": LINKS["link_failure"] | LINKS["stragglers"],
    "compressed": LINKS["compression"] | LINKS["repeats"],
}


class Noise(Attack):
    def forge(self, own, victim, rows, weights, attackers_weight):
        return victim + torch.randn_like(victim)


class Anyone(Aggregation):
    def aggregate(self, own, rows, weights):
        return (own + rows[torch.randint(len(rows), ())]) / 2


USERS_RULES = {"attack": Noise(agents=[2]), "aggregation": Anyone()}


@cache
def topology(graph):
    return topology_of(SOME_GRAPHS[graph])


@cache
def method_of(label):
    return methods.METHODS.build(METHODS[label] | {"batch": 4})


@cache
def is_accepted(label, rule, link, graph):
    section = Conditions.parse(SOME_LINKS[link] | AGENT_RULES[rule])
    conditions = conditions_for(method_of(label), section, Path(), "method")
    return not list(link_faults(method_of(label), topology(graph), conditions))


def cases():
    """Each rule meets each link and graph, and the methods take turns."""
    settings = pairwise(
        AGENT_RULES, SOME_LINKS, SOME_GRAPHS, allowed=lambda *case: is_accepted("dpsgd", *case)
    )
    turns = dict.fromkeys(METHODS, 0)
    for case in settings:
        label = min((label for label in METHODS if is_accepted(label, *case)), key=turns.get)
        turns[label] += 1
        yield label, *case


def task_of(label, graph, section, world=None):
    keys = {"loss": "mse", "iterations": ITERATIONS, "start": START, "world": world}
    keys |= {"network": section, "execution": {"fast_paths": False}}
    model = torch.nn.Linear(3, 1, bias=False).double()
    return build_task(model, DATA, topology(graph), method_of(label), **keys)


def numbers(outcome):
    record = {key: value for key, value in outcome.history[-1].items() if key != "seconds"}
    return np.array([*outcome.weights.tolist(), *record.values()])


def resumed(task, path):
    checkpoint = Checkpoint(path, Identity("law", {}, []), 60, World())
    loop = Loop(copy.copy(task))
    loop.begin()
    for _ in range(3):
        loop.step()
    loop.now.seconds = 1e6  # which shows that the run goes on from here
    checkpoint.save(loop.snapshot())
    outcome = run(task, checkpoint)
    assert outcome.history[-1]["seconds"] >= 1e6
    return outcome


@pytest.mark.parametrize(("label", "rule", "link", "graph"), list(cases()))
def test_the_run_is_the_same_on_three_ranks_and_after_a_stop(label, rule, link, graph, tmp_path):
    section = SOME_LINKS[link] | AGENT_RULES[rule]
    task = task_of(label, graph, section)
    alone = numbers(run(task))
    np.testing.assert_array_equal(numbers(resumed(task, tmp_path / "checkpoint")), alone)
    for outcome in in_threads(3, lambda world: run(task_of(label, graph, section, world))):
        np.testing.assert_allclose(numbers(outcome), alone, rtol=1e-11, atol=1e-13)


def test_a_users_rules_draw_by_the_seed_and_resume(tmp_path):
    task = task_of("dsgt", "edges", USERS_RULES)
    alone = numbers(run(task))
    torch.rand(1)
    np.testing.assert_array_equal(numbers(resumed(task, tmp_path / "checkpoint")), alone)


def test_every_rule_gives_another_run():
    sections = [{}, *AGENT_RULES.values(), AGENT_RULES["overlap"] | {"overlap": False}]
    runs = {numbers(run(task_of("dpsgd", "edges", one))).tobytes() for one in sections}
    assert len(runs) == len(sections)
