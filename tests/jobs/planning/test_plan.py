"""Which jobs a study has, and which of them a change renews."""

from collections import Counter

import numpy as np
import pytest
from jobs.studies import FIXED, TUNED, new_jobs, plan_of
from support import ROOT

from dstorm.jobs.planning.plan import Plan
from dstorm.study.load import load_study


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


@pytest.mark.parametrize(
    ("select", "higher", "new_candidates"),
    [("test_accuracy_pct", True, 0), ("test_loss", False, 0), ("consensus", False, 2)],
)
def test_a_selected_metric_has_its_direction_and_is_scored_if_stored_candidates_may_lack_it(
    tmp_path, select, higher, new_candidates
):
    plan = plan_of(tmp_path, tuning={"select": select})
    assert plan.choose("e", "tuned").record.higher_is_better == higher
    assert new_jobs(plan_of(tmp_path), plan)["tune"] == new_candidates
