"""The task that a run builds from its stored files."""

import ast
import threading
from pathlib import Path

import numpy as np
import pytest
from jobs.studies import plan_of, with_inputs

from dstorm.data.partitions import Shards
from dstorm.jobs.stages.run_files import stored_task
from dstorm.network.transport.threads import in_threads
from dstorm.network.transport.world import World
from dstorm.problem.models import build_module


@pytest.mark.parametrize("score_on", ["validation", "test"])
def test_candidates_have_seeds_and_a_budget_of_their_own_and_no_test_rows(tmp_path, score_on):
    tuning = {"seeds": 2, "budget": {"iterations": 7}, "validation": 0.2, "score_on": score_on}
    settings = with_inputs(plan_of(tmp_path, tuning=tuning))["tune"]
    assert len({*settings.shards, 0, 1}) == 4
    shards = Shards.open(settings.shards[2**32])
    task = stored_task(settings, 2**32, World())
    assert task.budget.iterations == 7
    scored = task.test[0]
    train, test = (np.load(Path(settings.dataset, f"{x}_inputs.npy")) for x in ("train", "test"))
    np.testing.assert_array_equal(scored, test if score_on == "test" else train[shards.validation])
    assert not np.intersect1d(shards.validation, np.concatenate(shards.rows)).size


@pytest.mark.parametrize("start", ["shared", "independent"])
def test_a_rank_loads_only_its_own_shards_and_starts(tmp_path, monkeypatch, start):
    monkeypatch.setattr("dstorm.training.inputs.prepared.READ_BYTES", 5000)
    settings = with_inputs(plan_of(tmp_path, start=start))["train"]
    shards, world = Shards.open(settings.shards[0]), World()
    whole = stored_task(settings, 0, world)
    lock = threading.Lock()  # unlike ranks, threads share PyTorch's generator

    def build_alone(*arguments):
        with lock:
            return build_module(*arguments)

    monkeypatch.setattr("dstorm.training.assembly.build_module", build_alone)
    parse = ast.parse
    parsing = threading.Lock()  # np.load parses a header, which Python 3.11 cannot do in parallel

    def parse_alone(*arguments, **options):
        with parsing:
            return parse(*arguments, **options)

    monkeypatch.setattr(ast, "parse", parse_alone)
    part = in_threads(3, lambda world: stored_task(settings, 0, world))[2]
    inputs = np.load(Path(settings.dataset, "train_inputs.npy"))
    np.testing.assert_array_equal(part.data.inputs, inputs[np.concatenate(shards.rows[2:])])
    np.testing.assert_array_equal(part.start, whole.start[2:])
    assert len(whole.start.unique(dim=0)) == (1 if start == "shared" else 4)
