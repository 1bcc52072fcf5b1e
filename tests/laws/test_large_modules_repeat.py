"""Autocast, half precision, accumulated batches and padding: one run, resumed or over ranks."""

import copy

import pytest
import torch
from tasks import build_task
from torch import nn

import dstorm
from dstorm.network.transport.threads import in_threads
from dstorm.problem.gradients import chunks
from dstorm.training import loop

GRAPH = {"kind": "ring", "agents": 3}
METHOD = {"kind": "deepstorm", "step": 0.1, "batch": 8, "schedule": "constant"}
KEYS = {
    "loss": "next_token",
    "network": {"link_failure": 0.3},
    "execution": {"fast_paths": False},
}
WAYS = {
    "float32": (torch.float32, {}),
    "autocast": (torch.float32, {"precision": "bfloat16"}),
    "bfloat16 weights": (torch.bfloat16, {}),
}


@pytest.fixture(autouse=True)
def _accumulate_every_batch(monkeypatch):
    monkeypatch.setitem(chunks.TRAINING_BYTES, "cpu", 1)


def language_model(dtype, dropout):
    torch.manual_seed(0)
    return nn.Sequential(nn.Embedding(7, 4), nn.Dropout(dropout), nn.Linear(4, 7)).to(dtype)


def texts():
    """Each agent's have another length."""
    generator = torch.Generator().manual_seed(0)
    tokens = [torch.randint(7, (10, length), generator=generator) for length in (3, 5, 4)]
    return [(ids, ids) for ids in tokens]


@pytest.mark.parametrize("way", WAYS)
def test_a_resumed_run_is_the_whole_one(way, tmp_path):
    dtype, keys = WAYS[way]

    def history(iterations, **changes):
        settings = KEYS | keys | changes | {"graph": GRAPH, "method": METHOD, "progress": False}
        result = dstorm.train(
            language_model(dtype, 0.3), texts(), iterations=iterations, **settings
        )
        return result.history.drop(columns="seconds")

    history(2, checkpoint=tmp_path / "saved")
    assert history(4, checkpoint=tmp_path / "saved").equals(history(4))
    assert len(list(tmp_path.iterdir())) == 1  # and none was set aside as another run's


@pytest.mark.parametrize("way", WAYS)
def test_every_rank_count_gives_one_run(way):
    dtype, keys = WAYS[way]
    model = language_model(dtype, dropout=0)  # threads would share its generator

    def rows(world):
        own = copy.deepcopy(model)
        task = build_task(own, texts(), GRAPH, METHOD, iterations=3, world=world, **KEYS | keys)
        return loop.run(task).agents

    torch.testing.assert_close(torch.cat(in_threads(3, rows)), in_threads(1, rows)[0])
