"""The reference optimum: badly scaled problems, the Hessian, progress, and giving up."""

import pytest
import torch
from torch import nn

import dstorm
from dstorm.training.assembly import make_task
from dstorm.training.solvers import fista, hessian, optimum, search
from dstorm.training.spec import RunSpec


class Own(nn.Linear):
    """A linear model that no fast path recognises."""

    def forward(self, inputs):
        return super().forward(inputs)


def regression(first_column=1.0):
    torch.manual_seed(0)
    inputs = torch.randn(40, 4, dtype=torch.float64)
    targets = inputs @ inputs.new_tensor([[2], [-2], [0], [1]]) + 0.1 * torch.randn(40, 1)
    inputs[:, 0] *= first_column
    return inputs, targets


def task_of(model, inputs, targets, cut=20, **keys):
    spec = RunSpec.parse(
        model=model.double(),
        graph={"kind": "ring", "agents": 2},
        method={"kind": "deepstorm", "step": 0.1, "batch": 2},
        iterations=1,
        **{"loss": "mse", "metrics": ["suboptimality"]} | keys,
    )
    shards = [(inputs[:cut], targets[:cut]), (inputs[cut:], targets[cut:])]
    return make_task(spec, shards)


@pytest.fixture
def steps(monkeypatch):
    """The points that the solvers visit."""
    visited = []
    visit = search.Search.visit
    monkeypatch.setattr(
        search.Search, "visit", lambda *given: visited.append(given[1]) or visit(*given)
    )
    return visited


@pytest.mark.parametrize(("kind", "units"), [(nn.Linear, 1e3), (nn.Linear, 1e8), (Own, 1e6)])
def test_a_feature_in_huge_units_takes_few_steps(kind, units, steps):
    inputs, targets = regression()
    expected = torch.linalg.lstsq(nn.functional.pad(inputs, (0, 1), value=1), targets).solution
    found = optimum.solve(task_of(kind(4, 1), *regression(units)))
    found[0] *= units
    torch.testing.assert_close(found, expected[:, 0], rtol=0, atol=1e-10)
    assert len(steps) < 50


def test_a_badly_scaled_lasso_meets_its_optimality_conditions():
    inputs, targets = regression(1e3)
    lasso = {"kind": "l1", "strength": 0.2}
    x = optimum.solve(task_of(nn.Linear(4, 1, bias=False), inputs, targets, regularizer=lasso))
    gradient = 2 * inputs.T @ (inputs @ x - targets[:, 0]) / len(inputs)
    assert (x != 0).tolist() == [True, True, False, True]
    torch.testing.assert_close(gradient[x != 0], -0.2 * x[x != 0].sign(), rtol=0, atol=1e-8)
    assert gradient[2].abs() < 0.2


def test_a_start_with_no_curvature_is_left():
    inputs, targets = regression(1e3)
    keys = {"loss": {"kind": "huber", "delta": 0.01}, "regularizer": {"kind": "box", "upper": 9}}
    x = optimum.solve(task_of(nn.Linear(4, 1, bias=False), inputs, targets, **keys))
    slopes = (inputs @ x - targets[:, 0]).clamp(-0.01, 0.01)
    assert (inputs.T @ slopes).norm() < 1e-9


@pytest.mark.parametrize(
    "loss",
    [
        "mse",
        "logistic",
        "phase_retrieval",
        {"kind": "huber", "delta": 0.5},
        {"kind": "cross_entropy", "class_weights": [1, 2, 3], "label_smoothing": 0.1},
    ],
)
def test_a_dense_layers_hessian_is_the_derivative_of_the_gradient(loss):
    inputs, _ = regression()
    has_classes = "class_weights" in loss
    targets = torch.randint(3, (40,)) if has_classes else torch.randint(2, (40, 3)).double()
    ridge = {"kind": "squared_l2", "strength": 0.3, "parameters": "weight"}
    task = task_of(nn.Linear(4, 3), inputs, targets, cut=9, loss=loss, penalty=ridge)
    x = task.start[0]
    solver = search.Search(task.evaluator(), x, progress=False)
    assert hessian.linear_layer(solver.evaluator)
    moves = 1e-6 * torch.eye(len(x), dtype=x.dtype)
    expected = torch.stack([solver.gradient(x + m) - solver.gradient(x - m) for m in moves]) / 2e-6
    torch.testing.assert_close(hessian.hessian(solver, x), expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("progress", [True, False])
def test_a_long_solve_shows_its_progress(progress, monkeypatch, capsys):
    monkeypatch.setattr(search, "PROGRESS_SECONDS", 0)
    optimum.solve(task_of(nn.Linear(4, 1), *regression()), progress)
    assert ("solving for the optimum: step 1, residual" in capsys.readouterr().err) == progress


def test_gradient_steps_alone_solve_an_easy_problem_and_give_up_a_hopeless_one(steps):
    def solved(units):
        task = task_of(nn.Linear(4, 1), *regression(units))
        solver = search.Search(task.evaluator(), task.start[0], progress=False)
        steps.clear()
        fista.fista(solver, first_review=40)
        return solver.is_acceptable

    assert solved(1.0)
    assert not solved(1e8)
    assert len(steps) < 200


def test_a_problem_beyond_float64_is_refused(steps):
    with pytest.raises(dstorm.DstormError, match="not found accurately"):
        optimum.solve(
            task_of(nn.Linear(4, 1), *regression(1e13), regularizer={"kind": "l1", "strength": 0.1})
        )
    assert len(steps) < 600
