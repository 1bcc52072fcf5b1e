"""Renaming, editing, raising a budget and tidying up. Jobs are done here, in the plan's order."""

import json
import logging
import os
import shutil
import sys
import time
from collections import Counter
from pathlib import Path

import pytest
from jobs.studies import carry_out
from support import assert_same_run, experiment, write_study
from typer.testing import CliRunner

from dstorm.base.errors import DstormError
from dstorm.base.io.files import locked
from dstorm.cli import app
from dstorm.jobs.planning.plan import Plan
from dstorm.study.load import load_study

FIXED = {"kind": "dsgt", "batch": 8, "step": 1}
TUNED = {"kind": "deepstorm", "batch": 8, "step": {"grid": [1e-4, 0.5]}}
BOTH = {"fixed": FIXED, "tuned": TUNED}
PLUG_IN = """
from dstorm.methods.tracking import DSGT
{top}
class Mine(DSGT):
    def update(self, state, k, problem, network):
        {late}
        return super().update(state, k, problem, network)
"""


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    for name in [name for name in sys.modules if name.startswith("beside")]:
        del sys.modules[name]


def plan_of(**experiments):
    plain = {"execution": {"fast_paths": False}, "budget": {"iterations": 15}}
    settings = {name: experiment(**plain | changes) for name, changes in experiments.items()}
    plan = Plan(load_study([write_study(Path(), settings)]), Path("results/small"))
    plan.gather_selected()
    return plan


def pending(plan):
    return Counter(job.record.stage for job in plan.jobs.values() if not job.result.exists())


def command(*words):
    return CliRunner().invoke(app, words, catch_exceptions=False).stdout


@pytest.mark.slow
def test_a_new_name_trains_nothing_and_the_old_folders_can_go():
    carry_out(plan_of(e={"methods": BOTH}))
    renamed = {"other": {"methods": {"A": FIXED, "B": TUNED}}}
    assert pending(plan_of(**renamed)) == {"gather": 1}
    assert "names every stored run" in command("clean", "study.yaml")  # they are in use
    carry_out(plan_of(**renamed))
    runs = Path("results/small/runs")
    assert_same_run(next(runs.glob("train/e/tuned/*")), next(runs.glob("train/other/B/*")))

    assert "5 folder(s)" in command("clean", "study.yaml")
    with locked(runs / "e.lock"), pytest.raises(DstormError, match="Snakemake is running"):
        command("clean", "study.yaml", "--remove")
    assert (runs / "train/e").exists()
    assert "Removed 5" in command("clean", "study.yaml", "--remove")
    assert not [*runs.glob("t*/e"), *runs.glob("choose/e")]
    assert pending(plan_of(**renamed)) == {}


@pytest.mark.slow
def test_equal_runs_run_once_unless_they_would_differ_in_their_seconds():
    same = {"methods": BOTH}
    plan = plan_of(a=same, b=same | {"window": {"iterations": [5, 10]}})
    assert (pending(plan)["train"], pending(plan)["tune"], pending(plan)["gather"]) == (2, 2, 2)
    carry_out(plan)
    assert len(list(Path("results/small/runs/train").glob("*/*/*/model.safetensors"))) == 4
    wide = same | {"execution": {"ranks": 2, "fast_paths": False}}
    assert pending(plan_of(a=same, c=wide)) == {"tune": 2, "choose": 1, "train": 2, "gather": 1}


@pytest.mark.slow
def test_a_raised_budget_goes_on_from_the_finished_runs_and_keeps_them(caplog):
    methods = BOTH | {"cosine": FIXED | {"schedule": "cosine"}}
    carry_out(plan_of(e={"methods": methods}))
    caplog.set_level(logging.INFO, "dstorm")
    longer = {"methods": methods, "budget": {"iterations": 32}}
    raised = carry_out(plan_of(e=longer))
    assert caplog.text.count("resuming from iteration 15") == 2 + 2
    assert "afresh" not in caplog.text
    assert pending(plan_of(e={"methods": methods})) == {"gather": 1}
    shutil.move("results", "raised")
    carry_out(plan_of(e=longer))
    for job in raised.jobs.values():
        if job.record.stage == "train":
            assert_same_run(job.folder, Path("raised", *job.folder.parts[1:]))


def with_plug_in(top="", late="pass"):
    Path("own.py").write_text(PLUG_IN.format(top=top, late=late))
    Path("beside_package").mkdir(exist_ok=True)
    files = {"beside.py": "import beside_deeper", "beside_deeper.py": "", "beside_unused.py": ""}
    files |= {"beside_package/__init__.py": "", "beside_package/a.py": "from . import b"}
    for name, text in (files | {"beside_package/b.py": ""}).items():
        Path(name).write_text(text)
    return {"methods": {"fixed": FIXED, "mine": FIXED | {"kind": "own.py:Mine"}}}


@pytest.mark.parametrize(
    ("code", "edited", "reruns"),
    [
        ({"top": "import beside"}, "beside.py", 1),
        ({"top": "import beside"}, "beside_deeper.py", 1),
        ({"top": "import beside"}, "beside_unused.py", 0),
        ({"late": "from beside import beside_deeper"}, "beside.py", 1),
        ({"top": "from beside_package import a"}, "beside_package/b.py", 1),
        ({"top": "import beside_package"}, "beside_package/b.py", 0),
    ],
)
def test_editing_an_imported_module_reruns_what_imports_it(code, edited, reruns):
    settings = with_plug_in(**code)
    before = plan_of(e=settings)
    Path(edited).write_text("STEP = 2")
    new = [job for folder, job in plan_of(e=settings).jobs.items() if folder not in before.jobs]
    assert [job.record.label for job in new if job.is_run()] == ["mine"] * reruns
    if reruns:
        (queued,) = (job for job in before.jobs.values() if job.record.code)
        with pytest.raises(DstormError, match="was edited after this job was planned"):
            queued.record.check_code()


def test_a_run_of_format_1_stands_until_a_module_that_it_imports_is_edited(monkeypatch):
    settings = with_plug_in("import beside")
    with monkeypatch.context() as released:
        released.setattr("dstorm.jobs.planning.identities.imported_files", lambda _: set())
        carry_out(plan_of(e=settings))
    for path in Path("results").rglob("settings.json"):
        path.write_text(
            json.dumps({k: v for k, v in json.loads(path.read_text()).items() if k != "code"})
        )
    assert pending(plan_of(e=settings)) == {}
    os.utime("beside.py", (time.time() + 5,) * 2)
    plan = plan_of(e=settings)
    assert pending(plan) == {"train": 1, "gather": 1}
    assert "a module that its code imports" in plan.folders.rerun_notes()[0]


def test_check_finds_a_typo_in_a_users_second_step():
    plan_of(e=with_plug_in(late="k and problem.gradeint"))
    with pytest.raises(DstormError, match=r"methods.mine: .*gradeint.*own.py, line 6"):
        command("check", "study.yaml")
    plan_of(e=with_plug_in(late="problem.spent(k)"))
    assert "mine: 1 runs" in command("check", "study.yaml")
