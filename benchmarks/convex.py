"""Logistic regression on data like a9a's: full gradients, and the reference optimum."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from sklearn.linear_model import LogisticRegression
from timing import medians
from torch import Tensor, nn

from dstorm.training.assembly import make_task
from dstorm.training.loop import Loop
from dstorm.training.solvers import optimum
from dstorm.training.spec import RunSpec
from dstorm.training.task import Task

ROWS = 32_560
CATEGORIES = (5, 8, 5, 16, 5, 7, 14, 6, 5, 2, 2, 2, 5, 41)
"""The one-hot columns of each of a9a's 14 attributes. They make its Hessian nearly singular."""
RIDGE = 1e-4


def a9a_like(dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """One-hot attributes with common and rare values, and labels from a logistic model."""
    random = np.random.default_rng(0)
    columns = []
    for size in CATEGORIES:
        shares = 1 / np.arange(1, size + 1) ** 2
        columns.append(np.eye(size)[random.choice(size, ROWS, p=shares / shares.sum())])
    inputs = np.hstack(columns)
    scores = inputs @ random.normal(size=inputs.shape[1])
    labels = scores - scores.mean() > random.logistic(size=ROWS)
    return torch.tensor(inputs, dtype=dtype), torch.tensor(labels[:, None], dtype=dtype)


def _task(inputs: Tensor, labels: Tensor, agents: int, **keys: Any) -> Task:
    spec = RunSpec.parse(
        model=nn.Linear(inputs.shape[1], 1, bias=False, dtype=inputs.dtype),
        graph={"kind": "ring", "agents": agents},
        method={"kind": "nids", "batch": "full", "step": 0.1},
        loss="logistic",
        penalty={"kind": "squared_l2", "strength": RIDGE},
        iterations=10**9,
        record_every=10**9,
        execution={"device": "cpu"},
        **keys,
    )
    return make_task(spec, list(zip(inputs.chunk(agents), labels.chunk(agents), strict=True)))


def _full_batch(dtype: torch.dtype, agents: int) -> tuple[str, ...]:
    inputs, labels = a9a_like(dtype)
    loop = Loop(_task(inputs, labels, agents))
    loop.begin()
    x = loop.now.state["x"]
    shards = [np.split(part.numpy(), agents) for part in (inputs, labels[:, 0], x)]

    def gradients() -> list[np.ndarray]:
        return [
            a.T @ (1 / (1 + np.exp(-(a @ w))) - y) / len(y) + RIDGE * w
            for a, y, (w,) in zip(*shards, strict=True)
        ]

    if not np.allclose(loop.problem.full_gradient(x), gradients(), atol=1e-5):
        raise RuntimeError("NumPy and dstorm disagree")
    ours, theirs = medians([loop.step, gradients], 11, 0.05)
    name = str(dtype).removeprefix("torch.")
    return (
        f"NIDS with full gradients on a9a's shape; {agents} agents, {name}",
        f"{1000 * ours:.3g} ms",
        f"NumPy's gradients alone {1000 * theirs:.3g} ms",
        f"{ours / theirs:.2f}× the time",
    )


def full_batch() -> Iterator[tuple[str, ...]]:
    for dtype in torch.float32, torch.float64:
        for agents in 8, 20:
            yield _full_batch(dtype, agents)


def reference() -> Iterator[tuple[str, ...]]:
    inputs, labels = a9a_like(torch.float64)
    task = _task(inputs, labels, agents=8, metrics=["suboptimality"])
    peer = LogisticRegression(
        C=1 / (RIDGE * ROWS), fit_intercept=False, solver="newton-cholesky", tol=1e-14
    )
    works = (lambda: optimum.solve(task), lambda: peer.fit(inputs.numpy(), labels.numpy()[:, 0]))
    if not np.allclose(works[0](), works[1]().coef_[0], rtol=0, atol=1e-7):
        raise RuntimeError("scikit-learn and dstorm disagree")
    ours, theirs = medians(works, 3, 0)
    yield (
        "The optimum of ridge logistic regression on a9a's shape",
        f"{ours:.2f} s",
        f"scikit-learn's Newton solver {theirs:.2f} s",
        f"{ours / theirs:.2f}× the time",
    )
