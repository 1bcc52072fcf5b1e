"""What only the first release pins. test_every_release.py has that release's other tests."""

import json
import shutil
import sys

import pytest
from release.releases import (
    RELEASE1,
    assert_alike,
    assert_written_again,
    command,
    own_run,
    read_all,
)
from support import call


@pytest.fixture
def release():
    return RELEASE1


@pytest.mark.slow
def test_a_program_resumes_its_checkpoint_and_gives_the_same_values(release, home):
    # A run that started afresh would reach iteration 0, and be stopped there.
    script = (home / "program.py").read_text("utf-8")
    first = script.index('note("every argument"')
    script = f"import os\n{script[:first]}del os.environ['STOP_AT']\n{script[first:]}"
    output = call(
        sys.executable, "-c", script, own_run(home), "library.checkpoint", env={"STOP_AT": "0"}
    )
    assert_alike(json.loads(output.splitlines()[-1]), release.read_json("values.json"))


@pytest.mark.slow
def test_stored_curves_give_the_stored_tables(home):
    tables = read_all(home.glob("results/release1/tables/*.csv"))
    shutil.rmtree("results/release1/tables")
    assert "Mine" in command("figures", "results/release1")
    assert len(tables) == 5
    assert_written_again(tables)
