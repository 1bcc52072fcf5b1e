import json
import re
import shutil
import threading
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, experiment, write_study

from dstorm.data.partitions import Shards
from dstorm.jobs import records
from dstorm.jobs.planning.corrections import CORRECTIONS, Correction
from dstorm.jobs.planning.plan import Plan
from dstorm.jobs.stages.run_files import stored_task
from dstorm.network.transport.threads import in_threads
from dstorm.network.transport.world import World
from dstorm.problem.models import build_module
from dstorm.study.load import load_study

FIXED = {"kind": "dsgt", "batch": 8, "step": 1}
TUNED = {"kind": "deepstorm", "batch": 8, "step": {"grid": [0.1, 1]}}


def plan_of(folder, top=None, **changes):
    settings = experiment(**{"seeds": 2, "methods": {"fixed": FIXED, "tuned": TUNED}} | changes)
    plan = Plan(load_study([write_study(folder, {"e": settings}, **top or {})]), folder / "results")
    plan.gather_selected()
    return plan


def new_jobs(before, after):
    return Counter(
        job.record.stage for folder, job in after.jobs.items() if folder not in before.jobs
    )


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"execution": {"ranks": 2, "device": "cpu"}}, {}),
        ({"methods": {"fixed": FIXED | {"schedule": "diminishing"}, "tuned": TUNED}}, {}),
        ({"window": {"iterations": [10, 20]}}, {"gather": 1}),
        ({"seeds": 3}, {"partition": 1, "train": 2, "gather": 1}),
        ({"methods": {"fixed": FIXED | {"step": 2}, "tuned": TUNED}}, {"train": 2, "gather": 1}),
        (
            {"methods": {"fixed": FIXED, "tuned": TUNED | {"step": {"grid": [0.1, 1, 5]}}}},
            {"tune": 1, "choose": 1, "train": 2, "gather": 1},
        ),
        ({"tuning": {"select": "objective"}}, {"choose": 1, "train": 2, "gather": 1}),
        (
            {"graph": {"kind": "path", "agents": 4}},
            {"graph": 1, "tune": 2, "choose": 1, "train": 4, "gather": 1},
        ),
    ],
)
def test_a_change_makes_only_the_jobs_that_it_touches(tmp_path, changes, expected):
    assert new_jobs(plan_of(tmp_path), plan_of(tmp_path, **changes)) == expected


def test_editing_a_users_file_reruns_what_uses_it(tmp_path):
    code, edges = tmp_path / "own.py", tmp_path / "edges.txt"
    code.write_text((ROOT / "examples/own_method/extra.py").read_text("utf-8"), "utf-8")
    edges.write_text("0 1\n1 2\n")
    changes = {
        "methods": {"fixed": FIXED, "own": {"kind": "own.py:ProxExtra", "step": 0.1}},
        "graph": {"kind": "edges", "file": "edges.txt"},
    }
    first = plan_of(tmp_path, **changes)
    code.write_text(code.read_text("utf-8") + "# edited\n", "utf-8")
    second = plan_of(tmp_path, **changes)
    assert new_jobs(first, second) == {"train": 2, "gather": 1}
    edges.write_text("0 1\n0 2\n")
    assert new_jobs(second, plan_of(tmp_path, **changes)) == {"graph": 1, "train": 4, "gather": 1}


def with_inputs(plan):
    for job in plan.jobs.values():
        if job.record.stage in ("fetch", "prepare", "partition", "graph"):
            job.record.perform(job.folder)
    return {job.record.stage: job.record for job in reversed(plan.jobs.values())}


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
    part = in_threads(3, lambda world: stored_task(settings, 0, world))[2]
    inputs = np.load(Path(settings.dataset, "train_inputs.npy"))
    np.testing.assert_array_equal(part.data.inputs, inputs[np.concatenate(shards.rows[2:])])
    np.testing.assert_array_equal(part.start, whole.start[2:])
    assert len(whole.start.unique(dim=0)) == (1 if start == "shared" else 4)


@pytest.mark.parametrize(
    ("folder", "expected"),
    [
        ("here", "study.yaml"),
        ("here/my studies", "my studies/study.yaml"),
        ("here/../private", "study.yaml"),
    ],
)
def test_the_report_names_the_study_as_seen_from_the_results(
    tmp_path, monkeypatch, folder, expected
):
    (tmp_path / folder).mkdir(parents=True)
    monkeypatch.chdir(tmp_path / "here")
    assert plan_of(tmp_path / folder).describe().record.study["source"] == expected


def test_the_report_names_a_shipped_study_so_that_it_is_found_outside_a_clone(tmp_path):
    plan = Plan(load_study([ROOT / "config/config.yaml"]), tmp_path)
    assert plan.describe().record.study["source"] == "demo"


@pytest.mark.parametrize("levels", ["{hid,hId}", "{hid,hod}"])
def test_stored_data_and_graphs_run_again_only_if_they_were_misread(tmp_path, monkeypatch, levels):
    rows = "".join(f"{n / 3},{levels[1:-1].split(',')[n % 2]},{'pq'[n % 2]}\n" for n in range(60))
    header = f"@relation r\n@attribute x real\n@attribute v {levels}\n@attribute c {{p,q}}\n@data\n"
    (tmp_path / "d.arff").write_text(header + rows)
    wrong = "I" in levels
    (tmp_path / "g.txt").write_text("(0, 0) (0, 1)\n(0, 1) (0, 2)\n" if wrong else "0 1\n1 2\n")
    given = {"data": {"train": "d.arff"}, "graph": {"kind": "edges", "file": "g.txt"}}
    with monkeypatch.context() as earlier:
        earlier.setattr("dstorm.jobs.planning.folders.CORRECTIONS", [])
        earlier.setattr("dstorm.data.raw_table.Table._keep_apart", lambda *_: None)
        read = "0 1\n0 2\n" if wrong else "0 1\n1 2\n"
        earlier.setattr("dstorm.graphs.files.reading._with_tuples_quoted", lambda *_: read)
        before = plan_of(tmp_path, **given)
        for job in before.prepare("e"), before.graph("e"):
            job.write_settings()
            job.record.perform(job.folder)
    changed = new_jobs(before, plan_of(tmp_path, **given))
    assert (changed["prepare"], changed["graph"], bool(changed)) == (wrong, wrong, wrong)


@pytest.mark.parametrize(("hub", "wrong"), [("NY-hub", True), ("NY0", False)])
def test_a_stored_graph_runs_again_only_if_its_nodes_had_another_order(
    tmp_path, monkeypatch, hub, wrong
):
    def earlier_key(name):
        parts = re.split(r"(\d+)", name)
        return tuple(int(part) if part.isdecimal() else part for part in parts)

    (tmp_path / "g.csv").write_text(f"source,target\n{hub},NY1\n{hub},NY2\n")
    graph = {"kind": "edges", "file": "g.csv"}
    with monkeypatch.context() as earlier:
        earlier.setattr("dstorm.jobs.planning.folders.CORRECTIONS", CORRECTIONS[:3])
        earlier.setattr("dstorm.graphs.edge_list.natural_key", earlier_key)
        before = plan_of(tmp_path, graph=graph)
        job = before.graph("e")
        job.write_settings()
        job.record.perform(job.folder)
    changed = new_jobs(before, plan_of(tmp_path, graph=graph))
    assert (changed["graph"], bool(changed)) == (wrong, wrong)


def test_a_correction_renames_only_the_stored_jobs_that_it_affects_and_says_why(
    tmp_path, monkeypatch
):
    def store(plan):
        for job in plan.jobs.values():
            job.write_settings()
            job.result.touch()

    monkeypatch.setattr("dstorm.jobs.planning.folders.CORRECTIONS", [])
    before = plan_of(tmp_path)
    store(before)
    mended = Correction(records.Train, "it was wrong", lambda job, folder: job.label == "fixed")
    monkeypatch.setattr("dstorm.jobs.planning.folders.CORRECTIONS", [mended])
    after = plan_of(tmp_path)
    assert new_jobs(before, after) == {"train": 2, "gather": 1}
    assert after.reruns() == ["2 stored job(s) will run again: it was wrong"]

    store(after)
    for folder in before.jobs.keys() - after.jobs.keys():
        shutil.rmtree(folder)
    assert plan_of(tmp_path).jobs.keys() == after.jobs.keys()
    assert plan_of(tmp_path).reruns() == []

    shutil.rmtree(tmp_path / "results")  # what is made after the correction never runs again
    store(plan_of(tmp_path))
    assert plan_of(tmp_path).jobs.keys() == before.jobs.keys()


OWN_MODELS = """
import dstorm
from torch import nn

class Own(dstorm.Model):
    trick: str

    def build(self, shape, outputs):
        layer, drop = nn.Linear(shape[0], outputs), nn.Dropout()
        if self.trick == "hook":
            layer.weight.register_hook(lambda gradient: 0 * gradient)
        layer = nn.utils.spectral_norm(layer) if self.trick == "buffers" else layer
        return nn.Sequential(drop.train(self.trick != "frozen"), layer)
"""


@pytest.mark.parametrize("trick", ["none", "hook", "buffers", "frozen"])
def test_runs_of_format_1_are_made_again_only_if_their_model_was_mistaken(tmp_path, trick):
    (tmp_path / "own.py").write_text(OWN_MODELS)
    changes = {"model": {"kind": "own.py:Own", "trick": trick}, "methods": {"fixed": FIXED}}
    before = plan_of(tmp_path, **changes)
    with_inputs(before)
    for job in before.jobs.values():
        job.folder.mkdir(parents=True, exist_ok=True)
        (job.folder / "settings.json").write_text(json.dumps({"as": "format 1 wrote it"}))
    after = plan_of(tmp_path, **changes)
    assert new_jobs(before, after) == ({} if trick == "none" else {"train": 2, "gather": 1})
    assert len(after.reruns()) == (trick != "none")


def test_one_job_solves_for_all_methods_and_a_start_file_counts_by_its_content(tmp_path):
    for seed in 0, 1:
        np.save(tmp_path / f"start{seed}.npy", np.full(31, seed))
    changes = {
        "model": "linear",
        "loss": "logistic",
        "metrics": ["suboptimality"],
        "start": {"file": "start{seed}.npy"},
    }
    before = plan_of(tmp_path, **changes)
    assert Counter(job.record.stage for job in before.jobs.values())["solve"] == 2 + 1
    np.save(tmp_path / "start1.npy", np.full(31, 7))
    assert new_jobs(before, plan_of(tmp_path, **changes)) == {"solve": 1, "train": 2, "gather": 1}
