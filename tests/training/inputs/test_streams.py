"""Streams are read once and as needed, and the shortest ends the run."""

import itertools
import weakref

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import dstorm


def samples(count, seed):
    inputs = torch.randn(count, 4, generator=torch.Generator().manual_seed(seed))
    return inputs, (inputs[:, 0] > 0).long()


def train(streams, method=None, **changes):
    torch.manual_seed(0)
    settings = {
        "graph": {"kind": "ring", "agents": len(streams)},
        "method": method or {"kind": "deepstorm", "step": 0.5, "batch": 4},
        "evaluation": samples(100, 99),
    }
    return dstorm.train(nn.Linear(4, 2), streams, **settings | changes)


def test_single_samples_and_batches_of_any_size_give_the_same_run():
    data = [samples(200, agent) for agent in range(3)]
    one_by_one = train([zip(*pair, strict=True) for pair in data])
    loaders = train([DataLoader(TensorDataset(*pair), batch_size=7) for pair in data])
    assert torch.equal(one_by_one.model.weight, loaders.model.weight)
    loss = nn.functional.cross_entropy(loaders.model(samples(100, 99)[0]), samples(100, 99)[1])
    assert loaders.history["train_loss"].iloc[-1] == pytest.approx(loss.item(), rel=1e-5)
    assert loss < 0.4
    assert loaders.history["passes"].isna().all()


@pytest.mark.parametrize("shortest", [4, 8, 35, 36, 41, 44, 47])
@pytest.mark.slow
def test_the_shortest_stream_ends_the_run_at_its_last_whole_iteration(shortest):
    def streams():
        return [zip(*samples(n, i), strict=True) for i, n in enumerate([90, shortest, 90])]

    ended, whole = train(streams(), iterations=1000, record_every=10), shortest // 4 - 1
    assert ended.status == "stream ended"
    assert ended.history["iteration"].tolist() == sorted({0, whole})
    if whole:
        planned = train(streams(), iterations=whole, record_every=10)
        assert planned.status == "finished"
        assert ended.history.drop(columns="seconds").equals(planned.history.drop(columns="seconds"))


def test_an_endless_stream_is_read_as_needed_and_not_kept():
    alive, most, read = weakref.WeakSet(), [0], itertools.count()

    def endless():
        while True:
            inputs, targets = samples(4, next(read))
            alive.add(inputs)
            most[0] = max(most[0], len(alive))
            yield inputs, targets

    assert train([endless(), endless()], iterations=200).status == "finished"
    assert next(read) == 2 * 201
    assert most[0] <= 4


@pytest.mark.parametrize("kind", ["proxgt", "dget", "proxgt-published"])
def test_a_method_that_needs_full_gradients_refuses_a_stream_by_name(kind):
    with pytest.raises(dstorm.DstormError, match=f"^{kind}, .* whole data"):
        train([iter([samples(99, 0)])] * 2, {"kind": kind, "step": 0.1, "batch": 2})


@pytest.mark.parametrize(
    ("streams", "changes", "message"),
    [
        ([iter([]), iter([])], {}, "before it gave the first batch"),
        ([iter([]), iter([])], {"evaluation": None}, "need evaluation="),
        ([iter([]), iter([])], {"passes": 3}, "a stream has no passes"),
        ([iter([]), iter([])], {"checkpoint": "unused"}, "takes no checkpoint"),
        ([iter([]), samples(9, 0)], {}, "every agent's data is a stream, or none"),
        ([iter([(torch.zeros(8, 5), torch.zeros(8))])], {}, r"shape \[8, 5\]"),
    ],
)
def test_bad_streams_are_explained(streams, changes, message):
    with pytest.raises(dstorm.DstormError, match=message):
        train(streams, **changes)
