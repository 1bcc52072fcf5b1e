"""Each regulariser's value and proximal map, against its definition and a numerical solver."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from torch import nn

from dstorm.base.errors import DstormError
from dstorm.problem.layout import Layout
from dstorm.problem.regularizers import REGULARIZERS, Regularizer

# Columns: 0.weight 0-7 (2×2×2), 0.bias 8-9, 1.weight 10-15 (3×2), 1.bias 16-18.
LAYOUT = Layout(nn.Sequential(nn.Conv1d(2, 2, 2), nn.Linear(2, 3)))
ALL, WEIGHTS = list(range(19)), [*range(8), *range(10, 16)]
UNITS = [[0, 1, 2, 3], [4, 5, 6, 7], [10, 11], [12, 13], [14, 15]]
INPUTS = [[0, 1, 4, 5], [2, 3, 6, 7], [10, 12, 14], [11, 13, 15]]


def case(settings, l1=(), l2=(), strength=0.8, inside=None):
    """Settings, and what they mean: strength × the norms of the groups `l1` + weight × the squares
    of the columns `l2`, where every entry of `inside(u)` is at least 0."""
    return pytest.param(
        settings, (l1, l2, strength, inside), id=" ".join(map(str, settings.values()))
    )


def singles(columns):
    return [[column] for column in columns]


LASSO = {"kind": "group_lasso", "strength": 0.8}
CASES = [
    case({"kind": "none"}),
    case({"kind": "l1", "strength": 0.8}, singles(ALL)),
    case({"kind": "l1", "strength": 0.8, "parameters": "*.weight"}, singles(WEIGHTS)),
    case({"kind": "squared_l2", "strength": 0.8}, l2=(0.4, ALL)),
    case({"kind": "squared_l2", "strength": 0.8, "parameters": ["1.*"]}, l2=(0.4, ALL[10:])),
    case({"kind": "elastic_net", "strength": 2, "l1_ratio": 0.4}, singles(ALL), (0.6, ALL)),
    case(LASSO, UNITS),
    case({**LASSO, "groups": "inputs"}, INPUTS),
    case({**LASSO, "groups": "inputs", "parameters": ["0.weight"]}, INPUTS[:2]),
    case({"kind": "box", "lower": -0.2, "upper": 0.7}, inside=lambda u: np.r_[u + 0.2, 0.7 - u]),
    case({"kind": "box", "lower": 0, "parameters": ["*.weight"]}, inside=lambda u: u[WEIGHTS]),
    case({"kind": "l2_ball", "radius": 1.5}, inside=lambda u: 2.25 - u @ u),
    case(
        {"kind": "l2_ball", "radius": 1.5, "parameters": ["*.weight"]},
        inside=lambda u: 2.25 - u[WEIGHTS] @ u[WEIGHTS],
    ),
]
SETTINGS = [one.values[0] for one in CASES]


def bound(settings):
    return REGULARIZERS.build(settings).bind(LAYOUT)


def rows(seed=0, dtype=torch.float64):
    """A small, a middling and a large row."""
    values = np.random.default_rng(seed).normal(size=(3, 19)) * [[0.1], [0.6], [2]]
    return torch.tensor(values, dtype=dtype)


def plain_value(u, meaning, smoothing=0.0):
    groups, squares, strength, _ = meaning
    norms = sum(math.sqrt(u[group] @ u[group] + smoothing**2) for group in groups)
    return strength * norms + (squares[0] * u[squares[1]] @ u[squares[1]] if squares else 0)


def numerical_prox(x, step, meaning):
    """The norms' corners are rounded off, less and less, so that a smooth solver can cope."""
    constraints = [{"type": "ineq", "fun": meaning[3]}] if meaning[3] else []
    u = x
    for smoothing in (1e-2, 1e-4) if meaning[0] else (0,):
        u = minimize(
            lambda u, s=smoothing: step * plain_value(u, meaning, s) + (u - x) @ (u - x) / 2,
            u,
            method="SLSQP",
            constraints=constraints,
            options={"ftol": 1e-11, "maxiter": 300},
        ).x
    return u


def test_every_kind_has_a_case():
    assert {settings["kind"] for settings in SETTINGS} == set(REGULARIZERS.kinds)


@pytest.mark.parametrize(("settings", "meaning"), CASES)
@pytest.mark.slow
def test_the_proximal_map_agrees_with_a_numerical_minimiser(settings, meaning):
    x, penalty = rows(), bound(settings)
    found = penalty.prox(x, 0.7)
    for row, result in zip(x.numpy(), found, strict=True):
        np.testing.assert_allclose(result, numerical_prox(row, 0.7, meaning), atol=2e-3)
    values = [plain_value(row, meaning) for row in found.numpy()]
    np.testing.assert_allclose(penalty.value(found), values, atol=1e-12)


@given(st.sampled_from(SETTINGS), st.integers(0, 1000), st.floats(0, 5))
def test_no_nearby_point_does_better(settings, seed, step):
    x, penalty = rows(seed), bound(settings)
    u = penalty.prox(x, step)
    other = penalty.prox(u + 1e-3 * rows(seed + 1), 0)

    def cost(point):
        return step * penalty.value(point) + (point - x).square().sum(1) / 2

    assert (cost(other) >= cost(u) + (other - u).square().sum(1) / 2 - 1e-12).all()


@pytest.mark.parametrize(("settings", "meaning"), CASES)
def test_step_zero_projects_into_a_new_tensor(settings, meaning):
    x, penalty = torch.cat([rows(), torch.zeros(1, 19)]), bound(settings)
    before = x.clone()
    projected = penalty.prox(x, 0.0)
    assert torch.equal(projected, penalty.prox(x, 3.0) if meaning[3] else x)
    assert penalty.value(projected).isfinite().all()
    assert penalty.value(x)[2].isinf() == bool(meaning[3])
    for step in (0.0, 0.5):
        penalty.prox(x, step).fill_(7)
    assert torch.equal(x, before)


@pytest.mark.parametrize("settings", SETTINGS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
def test_device_and_type_are_kept_without_reading_a_value(settings, dtype):
    x, penalty = rows(dtype=dtype).to("meta"), bound(settings)
    for result, shape in ((penalty.prox(x, 0.5), (3, 19)), (penalty.value(x), (3,))):
        assert (result.device, result.dtype, result.shape) == (x.device, dtype, shape)


@pytest.mark.parametrize("settings", SETTINGS)
def test_zeros_wild_steps_and_divergence(settings):
    penalty = bound(settings)
    assert not penalty.prox(torch.zeros(2, 19), 0.5).any()
    assert penalty.prox(rows(dtype=torch.float32), 1e60).isfinite().all()
    assert penalty.prox(torch.full((2, 19), math.nan), 0.5).isnan().all()


@pytest.mark.parametrize(
    "settings", [{"kind": "box", "upper": 0.1}, {"kind": "l2_ball", "radius": 0.1}]
)
def test_an_indicator_forgives_rounding_and_no_more(settings):
    penalty = bound(settings)
    edge = penalty.prox(rows(dtype=torch.float32), 0)
    assert penalty.value(edge * (1 + 1e-6)).tolist() == [0, 0, 0]
    assert penalty.value(edge * 1.02).tolist() == [math.inf] * 3


def test_choosing_every_parameter_costs_nothing():
    for parameters in (None, ["*.weight", "*.bias"]):
        l1 = REGULARIZERS.build({"kind": "l1", "strength": 1, "parameters": parameters})
        assert l1.bind(LAYOUT) is l1


def test_an_own_regulariser_sees_only_its_columns():
    class SumToZero(Regularizer):
        def value(self, x):
            return x.sum(1).abs()

        def prox(self, x, step):
            return x - x.mean(1, keepdim=True)

    x, biases = rows(), [8, 9, 16, 17, 18]
    penalty = SumToZero(parameters=["*.bias"]).bind(LAYOUT)
    torch.testing.assert_close(penalty.value(x), x[:, biases].sum(1).abs())
    assert penalty.value(penalty.prox(x, 1)).max() < 1e-14
    assert torch.equal(penalty.prox(x, 1)[:, WEIGHTS], x[:, WEIGHTS])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"kind": "l1", "strength": 1, "parameters": ["1.wieght"]}, "did you mean '1.weight'"),
        ({"kind": "l1", "strength": 1, "parameters": ["weight"]}, r"did you mean '\*.weight'"),
        ({"kind": "l1", "strength": 1, "parameters": []}, "parameters"),
        ({"kind": "l1", "strength": -1}, "strength"),
        ({**LASSO, "parameters": ["*.bias"]}, "two or more axes"),
        ({"kind": "box"}, "needs `lower`, `upper` or both"),
        ({"kind": "box", "lower": 1, "upper": 0}, "is empty"),
    ],
)
def test_bad_settings_are_explained(settings, message):
    with pytest.raises(DstormError, match=message):
        bound(settings)
