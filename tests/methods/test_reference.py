"""Each method against its equations, step by step, and its costs against counts made by hand."""

import itertools

import numpy as np
import pytest
import torch
from methods import reference
from tasks import build_task
from torch import nn

from dstorm.methods import METHODS
from dstorm.problem.samples.sources import ResidentShards
from dstorm.training import loop

STEPS, STRENGTH, COLUMNS = 9, 0.02, 31
# Degrees from 1 to 3, so that neither the weights nor SPPDM's steps are the same for all agents.
KITE = {"kind": "edges", "edges": [[0, 1], [1, 2], [1, 3], [2, 3], [3, 4]]}
UNEQUAL = [12, 31, 17, 25, 15]

DEEPSTORM = {"kind": "deepstorm", "step": 0.4}
SVRG = {**DEEPSTORM, "estimator": "v1-svrg", "period": 4}
THEOREM = {"kind": "deepstorm", "lipschitz": 0.05}
NOLOCO = {"kind": "noloco", "step": 0.1, "local_steps": 3, "optimizer": "sgd"}
DILOCO = {**NOLOCO, "kind": "diloco"}
VARIANTS = [
    DEEPSTORM,
    {**DEEPSTORM, "estimator": "v1-sg"},
    SVRG,
    {**SVRG, "snapshot_batch": 7},
    {**DEEPSTORM, "k0": 3, "beta": 2.0},
    {**DEEPSTORM, "schedule": "constant"},
    {**DEEPSTORM, "schedule": "constant", "beta": 0.3, "estimator": "v1-sg"},
    {**THEOREM, "schedule": "theorem2"},
    {**THEOREM, "schedule": "theorem2", "rounds": 1},
    {**THEOREM, "schedule": "theorem1"},
    {**THEOREM, "schedule": "theorem1", "rounds": 4, "first_batch": 2, "first_rounds": 3},
    {**DEEPSTORM, "first_batch": 11},
    {**DEEPSTORM, "rounds": "auto"},
    {**DEEPSTORM, "rounds": 2, "first_rounds": 5},
    {**DEEPSTORM, "first_gradient": "magnified", "loss_scale": 0.125},
    {**SVRG, "first_gradient": "magnified", "loss_scale": 0.125},
    {"kind": "dsgt", "step": 0.4},
    {"kind": "dsgt", "step": 0.2, "schedule": "constant", "rounds": 2, "loss_scale": 0.5},
    {"kind": "sppdm", "step": 0.3},
    {
        "kind": "sppdm",
        "step": 0.3,
        "c": 0.4,
        "gamma": 2,
        "kappa": 0.7,
        "beta": 0.5,
        "momentum": 0.3,
    },
    {"kind": "sppdm", "step": 0.3, "first_step": "published", "loss_scale": 0.125},
    {"kind": "proxgt", "step": 0.3, "estimator": "sa"},
    {"kind": "proxgt", "step": 0.3, "estimator": "sr-o", "period": 4, "large_batch": 10},
    {"kind": "proxgt", "step": 0.3, "period": 4},
    {"kind": "proxgt", "step": 0.3, "period": 4, "rounds": 3, "loss_scale": 0.5},
    {"kind": "proxgt-published", "step": 0.3, "period": 4},
    {"kind": "dpsgd", "step": 0.3},
    {"kind": "dpsgd", "step": 0.3, "schedule": "diminishing"},
    {"kind": "dpsgd", "step": 0.1, "momentum": 0.7, "local_steps": 3},
    {"kind": "dpsgd", "step": 0.1, "momentum": 0.7, "local_steps": 2, "order": "step_then_mix"},
    {"kind": "choco-sgd", "step": 0.3},
    {"kind": "sgp", "step": 0.3, "order": "mix_with_step"},
    {"kind": "ad-psgd", "step": 0.3},
    {"kind": "relay-sgd", "step": 0.3},
    {"kind": "admm", "step": 0.1},
    {"kind": "admm", "step": 0.1, "penalty": 0.6, "relaxation": 0.8, "local_steps": 3},
    NOLOCO,
    {**NOLOCO, "outer_step": 0.9, "outer_momentum": 0.2},
    DILOCO,
    {**DILOCO, "outer_nesterov": False},
    {"kind": "qg-dsgdm", "step": 0.2},
    {"kind": "momentum-tracking", "step": 0.1, "momentum": 0.6},
    {"kind": "k-gt", "step": 0.1, "local_steps": 3, "global_step": 0.8},
    {"kind": "beer", "step": 0.3},
    {"kind": "motef", "step": 0.3, "beta": 0.4},
    {"kind": "docom", "step": 0.3, "beta": 0.3},
    {"kind": "cdproxsgt", "step": 0.3},
    {"kind": "sgp", "step": 0.3},
    {"kind": "push-diging", "step": 0.3},
    {"kind": "push-pull", "step": 0.3},
    {"kind": "pg-extra", "step": 0.3},
    {"kind": "nids", "step": 0.3},
    {"kind": "d2", "step": 0.3},
    {"kind": "d2", "step": 0.3, "rounds": 2},
    {"kind": "dget", "step": 0.3, "period": 4},
    {"kind": "dget", "step": 0.3, "period": 4, "large_batch": 10},
    {"kind": "gt-hsgd", "step": 0.3, "beta": 0.3},
    {"kind": "gt-hsgd", "step": 0.3, "first_batch": 8},
    {"kind": "prox-dasa", "step": 0.5},
    {"kind": "prox-dasa", "step": 0.5, "averaging": 0.3},
    {"kind": "prox-dasa-gt", "step": 0.5, "averaging": 0.3},
    {"kind": "central-sgd", "step": 0.4},
    {"kind": "central-sgd", "step": 0.4, "schedule": "constant"},
    {"kind": "central-storm", "step": 0.4, "k0": 3},
]


def label(method):
    return " ".join(f"{key}={value}" for key, value in method.items()).removeprefix("kind=")


def twins(
    method,
    sizes=UNEQUAL,
    graph=KITE,
    strength=STRENGTH,
    seed=3,
    steps=STEPS,
    fast=True,
    record_every=1,
    network=None,
):
    """One problem, as dstorm's task and as the reference's setting. The agents' starts differ."""
    rng = np.random.default_rng(0)
    shards = [(rng.normal(i / 3, 1, (n, 3)), rng.integers(3, size=n)) for i, n in enumerate(sizes)]
    start = rng.normal(0, 0.4, (len(sizes), COLUMNS))
    model = nn.Sequential(nn.Flatten(), nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 3)).double()
    penalty = {"kind": "l1", "strength": strength} if strength else "none"
    task = build_task(
        model,
        shards,
        graph,
        {"batch": 3, **method},
        penalty,
        iterations=steps,
        record_every=record_every,
        seed=seed,
        network=network,
        execution={"device": "cpu", "fast_paths": fast},
    )
    task.start = torch.tensor(start)
    numbers = torch.cat([torch.arange(n) for n in sizes])
    order = numbers[
        ResidentShards((numbers, numbers), sizes, range(len(sizes)), seed).index(0, 500)
    ].tolist()
    shapes = [parameter.shape for parameter in model.parameters()]
    weights = task.topology.weights
    setting = reference.Setting(shards, order, shapes, weights, strength, start, steps)
    if method["kind"] == "relay-sgd":
        setting.tree = list(map(tuple, task.topology.spanning_tree().tolist()))
    return task, setting


def states(task):
    start, problem, network, _ = task.assemble()
    state = task.method.init(start, problem, network)
    for k in range(STEPS):
        network.end_iteration()
        yield state
        state = task.method.update(state, k, problem, network)
    yield state


def expected(setting, method):
    iterates = reference.iterates(setting, **{"batch": 3, **method})
    return np.array(list(itertools.islice(iterates, STEPS + 1)))


def assert_same_steps(method, **problem):
    task, setting = twins(method, **problem)
    wanted = expected(setting, method)
    for k, state in enumerate(states(task)):
        np.testing.assert_allclose(state["x"], wanted[k], rtol=0, atol=1e-12, err_msg=f"step {k}")
    assert abs(wanted[-1] - wanted[-2]).max() > 1e-4


def test_every_method_has_a_reference_and_counts():
    assert {method["kind"] for method in VARIANTS} == set(METHODS.kinds)
    assert {method["kind"] for method, *_ in COSTS} == set(METHODS.kinds)


@pytest.mark.parametrize("method", VARIANTS, ids=label)
def test_each_step_follows_the_equations(method):
    assert_same_steps(method)


@pytest.mark.parametrize("method", {m["kind"]: m for m in VARIANTS}.values(), ids=label)
@pytest.mark.slow
def test_also_on_a_smooth_problem_with_equal_shards_through_autograd(method):
    ring = {"kind": "ring", "agents": 4}
    assert_same_steps(method, sizes=[20] * 4, graph=ring, strength=0, fast=False)


@pytest.mark.parametrize("method", {m["kind"]: m for m in VARIANTS}.values(), ids=label)
def test_also_with_clipped_gradients(method):
    clipped = method | {"clip": 0.8 * method.get("loss_scale", 1)}
    assert_same_steps(clipped)
    assert abs(expected(twins(method)[1], clipped) - expected(twins(method)[1], method)).max() > 0


@pytest.mark.parametrize("kind", ["relay-sgd", "admm"])
def test_also_where_messages_are_lost(kind):
    method = {"kind": kind, "step": 0.2}
    task, setting = twins(method, network={"link_failure": 0.4})
    network = task.assemble()[2]
    lost = set()
    for k in range(STEPS):
        network.end_iteration()
        senders = network.neighbors()
        is_lost = (senders >= 0) & ~network.exchange(senders.double()).arrived
        lost |= {(k, int(senders[i, slot]), i) for i, slot, _ in is_lost.nonzero().tolist()}
    setting.arrives = lambda *message: message not in lost
    assert len(lost) > STEPS
    found = [state["x"] for state in states(task)]
    np.testing.assert_allclose(found, expected(setting, method), rtol=0, atol=1e-12)


def test_ad_psgd_applies_stale_gradients_and_averages_in_between():
    method = {"kind": "ad-psgd", "step": 0.3}
    ticks = [1, 2, 1, 4, 3]
    task, setting = twins(method, network={"activity": "by_speed", "gradient_ms": ticks})
    setting.is_active = lambda k, agent: k % ticks[agent] == 0
    run = loop.Loop(task)
    run.begin()
    for wanted in expected(setting, method)[1:]:
        run.step()
        np.testing.assert_allclose(run.now.state["x"], wanted, rtol=0, atol=1e-12)


def test_theorem1_takes_the_corollarys_step_once_k_is_large_enough():
    ring = {"kind": "ring", "agents": 4}
    method = {**THEOREM, "schedule": "theorem1"}
    assert_same_steps(method, sizes=UNEQUAL[:4], graph=ring, steps=54)  # and m0 = ∛216 = 6 exactly


def test_d2_mixes_lazily_where_an_eigenvalue_is_too_low():
    ring = 0.1 * np.eye(4) + 0.45 * (np.roll(np.eye(4), 1, 0) + np.roll(np.eye(4), -1, 0))
    assert_same_steps({"kind": "d2", "step": 0.3}, sizes=UNEQUAL[:4], graph=ring)


@pytest.mark.parametrize("strength", [0, STRENGTH])
@pytest.mark.parametrize("kind", ["sgp", "push-diging", "push-pull"])
def test_also_on_a_directed_graph_with_unequal_degrees(kind, strength):
    arrows = [[0, 1], [1, 2], [2, 3], [3, 4], [4, 0], [0, 2], [0, 3], [3, 1]]
    graph = {"kind": "edges", "edges": arrows, "directed": True}
    assert_same_steps({"kind": kind, "step": 0.2}, graph=graph, strength=strength)
    weights = twins({"kind": kind, "step": 0.2}, graph=graph)[1].w
    np.testing.assert_allclose(weights[:, 0], [0.25, 0.25, 0.25, 0.25, 0])


TOP = {"compression": {"kind": "top_k", "share": 0.2}, "consensus_step": 0.4}


def top(v):
    return np.where(abs(v) >= np.sort(abs(v))[:, [-7]], v, 0)


@pytest.mark.parametrize("kind", ["choco-sgd", "beer", "motef", "docom", "cdproxsgt"])
def test_also_with_compression_and_a_copy_for_each_variable(kind):
    method = {"kind": kind, "step": 0.2}
    task, s = twins(method | TOP)
    copies = itertools.cycle(np.zeros((1 if kind == "choco-sgd" else 2, 5, COLUMNS)))

    def choco(v):
        h = next(copies)
        h += top(v - h)
        return list(v + 0.4 * (s.w @ h - h))

    s.mix = choco
    found = [state["x"] for state in states(task)]
    np.testing.assert_allclose(found, expected(s, method), rtol=0, atol=1e-12)


def test_beer_is_its_authors_order_in_which_the_copies_are_updated_last():
    task, s = twins({"kind": "beer", "step": 0.2} | TOP, strength=0)
    x, pull = np.array(s.start), 0.4 * (s.w - np.eye(5))
    y = v = np.array(s.g(x, s.draw(3)))
    h, g = top(x), top(y)
    for state in states(task):
        np.testing.assert_allclose(state["x"], x, rtol=0, atol=1e-12)
        x = x + pull @ h - 0.2 * y
        v, v_before = np.array(s.g(x, s.draw(3))), v
        y = y + pull @ g + v - v_before
        h, g = h + top(x - h), g + top(y - g)


ESTIMATES = {"deepstorm": "d", "dsgt": "g", "proxgt": "v", "dget": "v", "gt-hsgd": "v"}


@pytest.mark.parametrize("method", [m for m in VARIANTS if m["kind"] in ESTIMATES], ids=label)
@pytest.mark.slow
def test_the_mean_of_y_is_the_mean_of_the_estimates_at_every_step(method):
    for state in states(twins(method)[0]):
        y, d = state["y"], state[ESTIMATES[method["kind"]]]
        np.testing.assert_allclose(y.mean(0), d.mean(0), rtol=0, atol=1e-13)
    assert (y - d).abs().max() > 1e-3


def test_the_sampled_output_is_a_mixed_iterate():
    picked = set()
    for seed in range(4):
        task, setting = twins({**DEEPSTORM, "output": "sampled"}, seed=seed)
        z = np.array([setting.mix(x) for x in expected(setting, DEEPSTORM)[:STEPS]])
        *_, last = states(task)
        (tau,) = np.flatnonzero(abs(z - last["output"].numpy()).max(axis=(1, 2)) < 1e-12)
        picked.add(tau)
    np.testing.assert_allclose(loop.run(task).weights, z[tau].mean(0), atol=1e-12)
    assert len(picked) > 1


@pytest.mark.parametrize("steps", [{"k0": 1}, {"schedule": "constant"}], ids=label)
def test_the_sampled_iteration_is_drawn_in_proportion_to_its_step(steps):
    """τ depends on one uniform number for each iteration, so bisection gives its exact law."""
    task, _ = twins({**DEEPSTORM, **steps, "output": "sampled"})
    _, problem, network, _ = task.assemble()
    law = np.zeros(0)
    for k, state in enumerate(itertools.islice(states(task), 3)):
        z, low, high = network.mix(state["x"]), 0.0, 1.0
        for _ in range(12):
            middle = (low + high) / 2
            problem.uniform = lambda k, number=middle: number
            taken = torch.equal(task.method.update(state, k, problem, network)["output"], z)
            low, high = (middle, high) if taken else (low, middle)
        law = np.append(law * (1 - high), high)
    alphas = np.array([1, 2, 3]) ** (-1 / 3) if "k0" in steps else np.ones(3)
    np.testing.assert_allclose(law, alphas / alphas.sum(), atol=1e-3)


def test_the_metrics_follow_their_definitions():
    method = {"kind": "dsgt", "step": 0.4, "loss_scale": 0.5}
    task, s = twins(method, strength=0.3)
    last = loop.run(task).history[-1]
    x = expected(s, method)[-1]
    mean = x.mean(0)
    loss = np.mean([s.loss(i, mean) for i in s.agents])
    gradient = np.mean([s.gradient(i, mean, rows) for i, rows in enumerate(s.draw(None))], axis=0)
    consensus = np.sum((x - mean) ** 2)
    before_mixing = np.linalg.solve(s.w, x)
    wanted = {
        "train_loss": loss,
        "objective": loss + 0.3 * abs(mean).sum(),
        "consensus": consensus,
        "stationarity": np.sum((mean - s.prox(mean - gradient, 1)) ** 2) + consensus,
        "nonzeros_pct": 100 * np.mean(abs(before_mixing) > 1e-6),
    }
    assert {key: last[key] for key in wanted} == pytest.approx(wanted, rel=1e-9)
    assert last["nonzeros_pct"] < 100 * np.mean(abs(x) > 1e-6)


# After 9 iterations with batches of 3 and a mean shard of 20 rows: the samples that an agent drew,
# its gradients, and the rounds. With a period of 4, k = 0, 4 and 8 renew.
PROXGT = {"kind": "proxgt", "step": 0.3, "period": 4}
COSTS = [
    (DEEPSTORM, 3 + 9 * 3, 3 + 9 * 6, 1 + 9 * 2),
    ({**DEEPSTORM, "estimator": "v1-sg"}, 3 + 9 * 6, 3 + 9 * 9, 1 + 9 * 2),
    (SVRG, 3 + 9 * 6 + 3 * 20, 3 + 9 * 12 + 3 * 20, 1 + 9 * 2),
    ({**SVRG, "snapshot_batch": 7}, 3 + 9 * 6 + 3 * 7, 3 + 9 * 12 + 3 * 7, 1 + 9 * 2),
    ({**DEEPSTORM, "first_batch": 11, "rounds": 2, "first_rounds": 5}, 11 + 27, 11 + 54, 5 + 9 * 4),
    ({**DEEPSTORM, "first_gradient": "magnified"}, 9 * 3, 20 + 9 * 6, 1 + 9 * 2),
    ({"kind": "dsgt", "step": 0.3}, 10 * 3, 10 * 3, 1 + 9 * 2),
    ({"kind": "dsgt", "step": 0.3, "rounds": 3}, 10 * 3, 10 * 3, 3 + 9 * 6),
    ({"kind": "sppdm", "step": 0.3}, 9 * 3, 9 * 3, 9),
    ({"kind": "sppdm", "step": 0.3, "first_step": "published"}, 8 * 3, 20 + 8 * 3, 9),
    ({"kind": "proxgt", "step": 0.3, "estimator": "sa"}, 9 * 3, 9 * 3, 9 * 2),
    ({**PROXGT, "estimator": "sr-o", "large_batch": 10}, 3 * 10 + 6 * 3, 3 * 10 + 6 * 6, 9 * 2),
    (PROXGT, 3 * 20 + 6 * 3, 3 * 20 + 6 * 6, 9 * 2),
    ({**PROXGT, "kind": "proxgt-published"}, 3 * 20 + 6 * 3, 20 + 3 * 20, 9 * 2),
    ({"kind": "dpsgd", "step": 0.3}, 9 * 3, 9 * 3, 9),
    ({"kind": "dpsgd", "step": 0.3, "local_steps": 4}, 9 * 12, 9 * 12, 9),
    ({"kind": "choco-sgd", "step": 0.3}, 9 * 3, 9 * 3, 9),
    ({"kind": "ad-psgd", "step": 0.3}, 9 * 3, 9 * 3, 9),
    ({"kind": "relay-sgd", "step": 0.3}, 9 * 3, 9 * 3, 9),
    ({"kind": "admm", "step": 0.1, "local_steps": 2}, 9 * 6, 9 * 6, 9),
    (NOLOCO, 9 * 9, 9 * 9, 9),
    (DILOCO, 9 * 9, 9 * 9, 1 + 9),
    ({"kind": "qg-dsgdm", "step": 0.3}, 9 * 3, 9 * 3, 9),
    ({"kind": "momentum-tracking", "step": 0.1}, 9 * 3, 9 * 3, 9 * 2),
    ({"kind": "k-gt", "step": 0.1}, 9 * 15, 9 * 15, 9 * 2),
    ({"kind": "beer", "step": 0.3}, 10 * 3, 10 * 3, 9 * 2),
    ({"kind": "motef", "step": 0.3}, 10 * 3, 10 * 3, 9 * 2),
    ({"kind": "docom", "step": 0.3, "first_batch": 8}, 8 + 9 * 3, 8 + 9 * 6, 9 * 2),
    ({"kind": "cdproxsgt", "step": 0.3}, 9 * 3, 9 * 3, 9 * 2),
    ({"kind": "sgp", "step": 0.3}, 9 * 3, 9 * 3, 9),
    ({"kind": "push-diging", "step": 0.3}, 10 * 3, 10 * 3, 9 * 2),
    ({"kind": "push-pull", "step": 0.3}, 10 * 3, 10 * 3, 9 * 2),
    ({"kind": "pg-extra", "step": 0.3}, 9 * 3, 9 * 3, 9),
    ({"kind": "nids", "step": 0.3}, 9 * 3, 9 * 3, 8),
    ({"kind": "d2", "step": 0.3}, 9 * 3, 9 * 3, 9),
    ({"kind": "dget", "step": 0.3, "period": 4}, 3 * 20 + 7 * 3, 3 * 20 + 7 * 6, 9 * 2),
    ({"kind": "gt-hsgd", "step": 0.3, "first_batch": 8}, 8 + 9 * 3, 8 + 9 * 6, 1 + 9 * 2),
    ({"kind": "prox-dasa", "step": 0.3}, 9 * 3, 9 * 3, 9 * 2),
    ({"kind": "prox-dasa-gt", "step": 0.3}, 9 * 3, 9 * 3, 9 * 3),
    ({"kind": "central-sgd", "step": 0.3}, 9 * 3, 9 * 3, 1 + 9),
    ({"kind": "central-storm", "step": 0.3}, 10 * 3, 3 + 9 * 6, 1 + 9),
]


@pytest.mark.parametrize("case", COSTS, ids=lambda case: label(case[0]))
@pytest.mark.slow
def test_the_costs_are_those_counted_by_hand(case):
    method, samples, gradients, rounds = case
    task, _ = twins(method, record_every=STEPS)
    last = loop.run(task).history[-1]
    # In a round an agent sends its 31 doubles to 2 neighbours on average. An all-reduce sends 4/5
    # of them twice.
    copies = 8 / 5 if METHODS.kinds[method["kind"]].centralized else 2
    weights = 9 if "push" in method["kind"] or method["kind"] == "sgp" else 0  # one w in each
    if method["kind"] == "relay-sgd":  # a tree has 4 edges, and each message has a count
        copies = 8 / 5
        weights = 9
    wanted = [samples / 20, gradients, rounds, (rounds * 31 + weights) * copies * 8]
    assert [last[key] for key in ("passes", "gradients", "rounds", "bytes")] == pytest.approx(
        wanted
    )
