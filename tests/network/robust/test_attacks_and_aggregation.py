"""Each attack and aggregation against its formula, and a robust run on the digits."""

from pathlib import Path

import numpy as np
import pytest
import torch
from network.lasso import AGENTS, graph, solve
from sklearn.datasets import load_digits

import dstorm
from dstorm.graphs.kinds import topology_of
from dstorm.methods.gossip import DPSGD
from dstorm.network.conditions import Conditions
from dstorm.network.network import Network
from dstorm.network.robust.aggregation import AGGREGATIONS
from dstorm.network.robust.attacks import Attack
from dstorm.network.transport.world import World
from dstorm.training.link_checks import conditions_for

TOPOLOGY = topology_of({"kind": "random", "agents": AGENTS, "probability": 0.7})
ROWS = np.random.default_rng(0).normal(size=(AGENTS, 5))
ATTACKERS = [1, 4]
RULES = {
    "clipped": {"kind": "clipped", "radius": 3},
    "adaptive": {"kind": "clipped", "attackers_weight": 0.1},
    "trimmed_mean": {"kind": "trimmed_mean"},
    "median": {"kind": "median"},
}


def network_of(**section):
    conditions = conditions_for(DPSGD(step=1), Conditions.parse(section), Path(), "method")
    return Network(TOPOLOGY, World(), torch.tensor(ROWS), 1, conditions=conditions)


def forged(kind, victim, attacker, w):
    honest = [j for j in np.flatnonzero(w) if j not in ATTACKERS]  # the victim is among them
    pull = w[honest] @ (ROWS[honest] - ROWS[victim])
    return {
        "sign_flip": -2 * ROWS[attacker],
        "alie": ROWS[honest].mean(0) - 2 * ROWS[honest].std(0, ddof=min(1, len(honest) - 1)),
        "ipm": -2 * ROWS[honest].mean(0),
        "dissensus": ROWS[victim] - 2 * pull / w[ATTACKERS].sum(),
    }[kind]


def aggregated(rule, own, rows, w):
    """`rows` and `w` include the agent's own."""
    if rule == "median":
        return np.median(rows, axis=0)
    if rule == "trimmed_mean":
        return np.sort(rows, axis=0)[1:-1].mean(0) if len(rows) > 2 else own
    lengths = np.linalg.norm(rows - own, axis=1)
    radius = 3 if rule == "clipped" else np.inf
    if rule == "adaptive":
        radius = max([0, *(length for length in lengths if w[lengths <= length].sum() <= 0.8)])
    return own + (w * np.minimum(1, radius / np.maximum(lengths, 1e-300))) @ (rows - own)


@pytest.mark.parametrize("rule", [None, *RULES])
@pytest.mark.parametrize("attack", [None, "sign_flip", "alie", "ipm", "dissensus"])
def test_a_round_follows_the_formulas(attack, rule):
    failing = {"link_failure": 0.3}
    entry = attack and {"kind": attack, "agents": ATTACKERS, "scale": 2}
    network = network_of(attack=entry, aggregation=RULES.get(rule), consensus_step=0.7, **failing)
    mixed = network.mix(torch.tensor(ROWS))
    for i, w in enumerate(network_of(**failing).mix(torch.eye(AGENTS).double()).numpy()):
        heard = ROWS.copy()
        for j in ATTACKERS:
            if attack and w[j] and i not in ATTACKERS:
                heard[j] = forged(attack, i, j, w)
        new = aggregated(rule, ROWS[i], heard[w > 0], w[w > 0])
        np.testing.assert_allclose(mixed[i], ROWS[i] + 0.7 * (new - ROWS[i]), atol=1e-14)


def test_the_adaptive_radius_leaves_twice_the_attackers_weight_to_be_clipped():
    rule = AGGREGATIONS.build({"kind": "clipped", "attackers_weight": 1 / 8})
    rows = torch.tensor([[100.0], [1], [2], [3], [4], [5], [6]])
    assert rule.aggregate(torch.zeros(1), rows, torch.full((7,), 1 / 8)).item() == 3.125


def test_dissensus_leaves_a_victim_where_it_is():
    mixed = network_of(attack={"kind": "dissensus", "agents": 1}).mix(torch.tensor(ROWS))
    victims = [i for i in np.flatnonzero(TOPOLOGY.weights[1]) if i != 1]
    np.testing.assert_allclose(mixed[victims], ROWS[victims])


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("value", [torch.nan, torch.inf, -1e38])
def test_a_robust_rule_withstands_a_message_that_is_no_number(rule, value):
    rows = torch.tensor([[1.0, 1], [2, 2], [value, value], [3, 3]])
    new = AGGREGATIONS.build(RULES[rule]).aggregate(torch.zeros(2), rows, torch.full((4,), 0.2))
    assert new.abs().max() <= 3


@pytest.mark.parametrize("section", [{}, {"link_failure": 0.3}], ids=str)
def test_under_compression_a_clip_that_never_acts_is_the_choco_step(section):
    section |= {"compression": {"kind": "top_k", "share": 0.4}}
    robust = network_of(aggregation={"kind": "clipped", "radius": 1e9}, **section)
    plain = network_of(**section)
    rows = torch.tensor(ROWS)
    for _ in range(3):
        mixed = robust.mix(rows)
        rows = plain.mix(rows)
        torch.testing.assert_close(mixed, rows)
        robust.end_iteration()
        plain.end_iteration()
    assert robust.counts == plain.counts


def digits_accuracy(aggregation):
    features, labels = map(torch.tensor, load_digits(return_X_y=True))
    features = features.float() / 16
    data = [(features[i:1400:AGENTS], labels[i:1400:AGENTS]) for i in range(AGENTS)]
    model = torch.nn.Linear(64, 10)
    torch.nn.utils.vector_to_parameters(torch.zeros(650), model.parameters())
    result = dstorm.train(
        model,
        data,
        test=(features[1400:], labels[1400:]),
        graph={"kind": "complete", "agents": AGENTS},
        method={"kind": "dpsgd", "step": 1, "batch": 32, "aggregation": aggregation},
        network={"attack": {"kind": "sign_flip", "agents": [0], "scale": 20}},
        iterations=400,
        progress=False,
        execution={"fast_paths": False},
    )
    predicted = result.model(features[1400:]).argmax(1)
    of_model = 100 * (predicted == labels[1400:]).double().mean().item()
    assert result.history.test_accuracy_pct.iloc[-1] == pytest.approx(of_model, abs=0.3)
    return of_model


def test_one_attacker_among_eight_ruins_plain_gossip_but_not_a_trimmed_mean():
    assert digits_accuracy(None) < 30
    assert digits_accuracy("trimmed_mean") > 88


class Broken(Attack):
    def forge(self, own, victim, rows, weights, attackers_weight):
        return rows


IPM = {"attack": {"kind": "ipm", "agents": 0}}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"network": {"attack": {"kind": "ipm", "agents": [8]}}}, "numbered from 0 to 7"),
        ({"network": {"attack": {"kind": "ipm", "agents": [*range(8)]}}}, "no honest agent"),
        ({"network": {"attack": "ipm"}}, "network.attack.agents: is required"),
        ({"network": {"attack": Broken(agents=[0])}}, "Broken.forge must give"),
        ({"network": {"aggregation": "clipped"}}, "either `radius` or"),
        ({"network": {"aggregation": {"kind": "trimmed_mean", "trim": 2}}}, "never mix"),
        ({"network": {"aggregation": {"kind": "clipped", "attackers_weight": 0.3}}}, "never mix"),
        ({"network": IPM, "method": {"kind": "d2", "step": 1, "batch": 1}}, "the place of W"),
        ({"network": IPM | {"compression": "half"}} | graph("one_peer_exponential"), "one-way"),
    ],
)
def test_what_cannot_work_is_refused(changes, message):
    with pytest.raises(dstorm.DstormError, match=message):
        solve(1, **changes)
