"""The kernels give the same bits on any number of threads."""

import os
import signal

import numpy as np
import pytest
import torch
from problem.gradients.cases import Case
from support import KERNELS

from dstorm.base import threads
from dstorm.network.product import FusedProduct
from dstorm.problem.gradients import compiled
from dstorm.problem.gradients.backend import Unsuited

pytestmark = [
    *KERNELS,
    pytest.mark.skipif(not threads._openmp(), reason="this PyTorch has no OpenMP"),
]


@pytest.fixture(autouse=True)
def _threads_for_any_work(monkeypatch):
    torch.manual_seed(0)
    monkeypatch.setattr(threads, "LEAST_WORK", 0)
    before = torch.get_num_threads()
    yield
    torch.set_num_threads(before)
    torch.set_flush_denormal(False)


def at_each_count(work):
    """Assert that `work` gives the same tensors on 1, 2 and 3 threads, and return them."""
    results = []
    for count in 1, 3, 2:
        torch.set_num_threads(count)
        results.append(work())
    for other in results[1:]:
        assert all(torch.equal(a, b) for a, b in zip(results[0], other, strict=True))
    return results[0]


def ring_product(agents=7, width=1700):
    weights = sum(np.roll(np.eye(agents), shift, 0) for shift in (-1, 0, 1)) / 3
    return FusedProduct(weights, torch.zeros(agents, width), dense=True), weights


@pytest.mark.parametrize("name", ["a9a", "least squares", "lenet"])
def test_gradients_and_totals(name, monkeypatch):
    monkeypatch.setattr(compiled, "CHUNK", 16)
    case = Case(name, agents=5)
    path, batch, (x, x_old) = case.fast.path, case.batch(19), case.points
    parts = [batch.of_agent(agent) for agent in range(5)]

    def work():
        totals = list(path.totals_of_each(x[0], parts, True))
        losses = torch.tensor([one.loss for one in totals], dtype=torch.float64)
        return path.recursion(x, x_old, x, 0.9, batch, 1.0), losses, *(t.gradient for t in totals)

    _, losses, *_ = at_each_count(work)
    assert len(path._team._workspaces) == 3
    expected = [float(case.autograd.totals(x[0], *part, False).loss) for part in parts]
    assert losses.tolist() == pytest.approx(expected, rel=1e-5)


def test_totals_do_not_depend_on_how_many_chunks_a_call_takes(monkeypatch):
    monkeypatch.setattr(compiled, "CHUNK", 16)
    case = Case("a9a", agents=3)
    batch = case.batch(40)
    parts = [batch.of_agent(agent) for agent in range(3)]
    together = list(case.fast.path.totals_of_each(case.points[0][0], parts, True))
    monkeypatch.setattr(compiled, "CALL_VALUES", 10_000)
    apart = case.fast.path.totals_of_each(case.points[0][0], parts, True)
    for one, other in zip(together, apart, strict=True):
        assert one.loss == other.loss
        assert torch.equal(one.gradient, other.gradient)


def test_a_bad_label_is_noticed_on_any_thread():
    torch.set_num_threads(3)
    case = Case("a9a", agents=6)
    for agent in range(6):
        batch = case.batch(4)
        batch.targets[agent, 0] = 2
        with pytest.raises(Unsuited):
            case.fast.path.gradients(case.points, batch, 1.0)


@pytest.mark.parametrize("width", [64, 100, 513, 1700])
def test_mixing(width):
    product, weights = ring_product(width=width)
    x, y, z = torch.randn(3, 7, width)
    tracked, _ = at_each_count(lambda: (product.track(x, y, z), product.descend(x, 0.3, y)))
    np.testing.assert_allclose(tracked, weights @ (x + y - z).numpy(), atol=1e-5)


def test_every_thread_treats_denormals_as_the_caller_does():
    product, _ = ring_product(agents=40, width=200_000)  # long enough for all threads to join in
    denormals = torch.full((40, 200_000), 1e-40)
    torch.set_num_threads(2)
    assert product(denormals).numpy().view(np.int32).all()
    if torch.set_flush_denormal(True):
        for _ in range(5):
            assert not product(denormals).numpy().view(np.int32).any()


@pytest.mark.filterwarnings("ignore:.*fork.*")
def test_a_fork_does_not_wait_for_its_parents_threads():
    product, _ = ring_product()
    x = torch.randn(7, 1700)
    torch.set_num_threads(2)
    expected = product(x).numpy()
    if (child := os.fork()) == 0:
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(30)
        try:
            os._exit(int(not np.array_equal(product(x).numpy(), expected)))
        finally:
            os._exit(2)
    assert os.waitpid(child, 0)[1] == 0


def test_little_work_stays_on_one_thread(monkeypatch):
    monkeypatch.undo()
    torch.set_num_threads(2)
    case = Case("least squares", agents=8)
    case.fast.path.gradients(case.points, case.batch(64), 1.0)
    assert len(case.fast.path._team._workspaces) == 1
