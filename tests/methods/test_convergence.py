"""On a convex problem, the methods reach the minimum that scikit-learn finds.

The shards differ in size and in the rule behind their labels, so a method that weights them
wrongly, or follows only its own agent's gradient, ends somewhere else.
"""

from functools import cache

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from torch import nn

import dstorm
from dstorm.methods import METHODS

pytestmark = pytest.mark.slow

SIZES, FEATURES, STRENGTH = [150, 600, 200, 400], 6, 0.03


@cache
def shards():
    rng = np.random.default_rng(0)
    common, found = np.array([1.5, -1.0, 0.7, 0, 0, 0]), []
    for size in SIZES:
        features = rng.normal(size=(size, FEATURES))
        own = common + rng.normal(size=FEATURES) * [1, 1, 1, 0.3, 0.3, 0.3]
        found.append((features, (features @ own > rng.logistic(size=size)).astype(int)))
    return found


@cache
def solution(strength, pooled=False):
    """Logistic regression's weights. They are the difference between our two rows of weights."""
    features, labels = map(np.concatenate, zip(*shards(), strict=True))
    shares = np.repeat(1 / (len(SIZES) * np.array(SIZES)), SIZES)
    penalty = {"C": 1 / strength, "l1_ratio": 1} if strength else {"C": 1e12}
    fit = LogisticRegression(
        solver="liblinear", tol=1e-9, fit_intercept=False, random_state=0, **penalty
    )
    shares = np.full_like(shares, shares.mean()) if pooled else shares
    return fit.fit(features, labels, shares).coef_[0]


def objective(weights, strength):
    losses = [log_loss(labels, 1 / (1 + np.exp(-x @ weights))) for x, labels in shards()]
    return np.mean(losses) + strength * abs(weights).sum()


@cache
def minimum(strength):
    return objective(solution(strength), strength)


def shortfall(method, strength, iterations=500):
    """How far above the minimum a run ends, plus its agents' mean squared disagreement."""
    model = nn.Sequential(nn.Flatten(), nn.Linear(FEATURES, 2, bias=False)).double()
    nn.init.constant_(model[1].weight[0], 0.3)
    nn.init.constant_(model[1].weight[1], -0.2)
    result = dstorm.train(
        model,
        shards(),
        graph={"kind": "path", "agents": len(SIZES)},
        method={"batch": 150, **method},
        regularizer={"kind": "l1", "strength": strength},
        iterations=iterations,
        record_every=iterations,
        execution={"device": "cpu"},
        progress=False,
    )
    last = result.history.iloc[-1]
    gap = last.objective - minimum(strength)
    assert gap > -1e-9
    return gap + last.consensus / len(SIZES)


# What is left after 500 iterations: rounding, where full gradients end the noise; a little noise,
# where an estimator averages it; or more, where every step takes a plain batch.
EXACT, AVERAGED, NOISY = 1e-8, 1e-4, 1e-3
DEEPSTORM = {"kind": "deepstorm", "step": 1}
TOP = {"compression": {"kind": "top_k", "share": 0.3}, "consensus_step": 0.4}
OUTER = {"optimizer": "sgd", "local_steps": 2, "schedule": "diminishing"}
PROXIMAL = [
    (DEEPSTORM, AVERAGED),
    ({**DEEPSTORM, "estimator": "v1-sg", "beta": 0.5}, AVERAGED),
    ({**DEEPSTORM, "estimator": "v1-svrg", "period": 20}, EXACT),
    ({**DEEPSTORM, "schedule": "constant", "step": 0.2, "beta": 0.01, "rounds": 2}, AVERAGED),
    ({"kind": "sppdm", "step": 0.5, "gamma": 10, "momentum": 0.3}, NOISY),
    ({"kind": "proxgt", "step": 0.1, "estimator": "sa"}, NOISY),
    ({"kind": "proxgt", "step": 0.06, "estimator": "sr-o", "period": 2, "large_batch": 150}, NOISY),
    ({"kind": "proxgt", "step": 0.3, "period": 20}, EXACT),
    ({"kind": "prox-dasa", "step": 1, "averaging": 0.5}, AVERAGED),
    ({"kind": "prox-dasa-gt", "step": 1, "averaging": 0.5}, AVERAGED),
    ({"kind": "cdproxsgt", "step": 0.1, **TOP}, NOISY),
    ({"kind": "pg-extra", "step": 0.5, "batch": "full"}, EXACT),
    ({"kind": "nids", "step": 0.5, "batch": "full"}, EXACT),
    ({"kind": "push-diging", "step": 0.3, "batch": "full"}, EXACT),
    ({"kind": "push-pull", "step": 0.3, "batch": "full"}, EXACT),
    ({"kind": "relay-sgd", "step": 0.5, "batch": "full"}, EXACT),
    ({"kind": "admm", "step": 0.5, "penalty": 0.3, "batch": "full"}, EXACT),
    ({"kind": "central-sgd", "step": 1}, AVERAGED),
    ({"kind": "central-storm", "step": 1}, AVERAGED),
]
SMOOTH = [
    ({"kind": "dsgt", "step": 1}, AVERAGED),
    ({"kind": "dpsgd", "step": 0.7, "schedule": "diminishing", "rounds": "auto"}, NOISY),
    ({"kind": "d2", "step": 0.1}, NOISY),
    ({"kind": "beer", "step": 0.1, **TOP}, NOISY),
    ({"kind": "motef", "step": 0.1, **TOP}, NOISY),
    ({"kind": "docom", "step": 0.1, "first_batch": 150, **TOP}, NOISY),
    ({"kind": "momentum-tracking", "step": 0.05, "momentum": 0.5}, NOISY),
    ({"kind": "k-gt", "step": 0.05, "local_steps": 2}, NOISY),
    ({"kind": "sgp", "step": 0.7, "schedule": "diminishing", "rounds": "auto"}, NOISY),
    ({"kind": "qg-dsgdm", "step": 0.7, "schedule": "diminishing", "rounds": "auto"}, NOISY),
    ({"kind": "noloco", **OUTER, "step": 0.25, "rounds": "auto"}, NOISY),
    ({"kind": "diloco", **OUTER, "step": 0.05}, NOISY),
    ({"kind": "dget", "step": 0.2, "period": 20}, EXACT),
    ({"kind": "gt-hsgd", "step": 0.2, "beta": 0.01, "first_batch": 150}, AVERAGED),
]
WRONG = [
    {"kind": "proxgt-published", "step": 0.3, "period": 5},
    {"kind": "dpsgd", "step": 0.1},  # with no tracking, a constant step leaves a bias
    {"kind": "ad-psgd", "step": 0.1},
    {"kind": "choco-sgd", "step": 0.1, **TOP},
    {**DEEPSTORM, "loss_scale": 0.5},  # another problem
]


def label(value):
    return " ".join(map(str, value.values())) if isinstance(value, dict) else None


def test_every_method_is_listed():
    methods = [method for method, _ in PROXIMAL + SMOOTH] + WRONG
    assert {method["kind"] for method in methods} == set(METHODS.kinds)


@pytest.mark.parametrize(("method", "tolerance"), PROXIMAL, ids=label)
def test_a_proximal_method_reaches_the_minimum(method, tolerance):
    assert shortfall(method, STRENGTH) < tolerance


@pytest.mark.parametrize(("method", "tolerance"), SMOOTH, ids=label)
def test_a_smooth_method_reaches_the_smooth_minimum_and_comes_near_with_l1(method, tolerance):
    assert shortfall(method, 0) < tolerance
    assert shortfall(method, STRENGTH) < NOISY


@pytest.mark.parametrize("method", WRONG, ids=label)
def test_a_biased_method_misses_every_tolerance(method):
    assert shortfall(method, STRENGTH) > 3 * NOISY


def test_so_do_the_solutions_of_nearby_problems():
    best = minimum(STRENGTH)
    for wrong in (solution(STRENGTH, pooled=True), solution(0), solution(2 * STRENGTH)):
        assert objective(wrong, STRENGTH) - best > 3 * NOISY
    assert 0 < np.count_nonzero(solution(STRENGTH)) < FEATURES
