"""Stored jobs run again after a fix only if it affects them."""

import json
import re
import shutil

import pytest
from jobs.studies import FIXED, new_jobs, plan_of, with_inputs

from dstorm.jobs import records
from dstorm.jobs.planning.corrections import CORRECTIONS, Correction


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
    assert after.folders.rerun_notes() == ["2 stored job(s) will run again: it was wrong"]

    store(after)
    for folder in before.jobs.keys() - after.jobs.keys():
        shutil.rmtree(folder)
    assert plan_of(tmp_path).jobs.keys() == after.jobs.keys()
    assert plan_of(tmp_path).folders.rerun_notes() == []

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
    assert len(after.folders.rerun_notes()) == (trick != "none")


@pytest.mark.parametrize(
    ("network", "renewed"),
    [
        ({"consensus_step": 0.5}, 2),
        ({"consensus_step": 0.5, "compression": "sign"}, 0),
        ({"repeats": 2}, 0),
    ],
)
def test_deepstorm_runs_again_only_if_it_was_told_a_wrong_rho(
    tmp_path, monkeypatch, network, renewed
):
    methods = {kind: {"kind": kind, "step": 0.1} for kind in ("deepstorm", "dsgt")}
    with monkeypatch.context() as earlier:
        earlier.setattr("dstorm.jobs.planning.folders.CORRECTIONS", CORRECTIONS[:4])
        before = plan_of(tmp_path, methods=methods, network=network)
        for job in before.jobs.values():
            job.write_settings()
        graph = before.graph("e")
        graph.record.perform(graph.folder)
    after = plan_of(tmp_path, methods=methods, network=network)
    assert new_jobs(before, after)["train"] == renewed
