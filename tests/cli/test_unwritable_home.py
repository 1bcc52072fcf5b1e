"""The home is a file here, so that root cannot write in it either."""

import os

import pytest
from jobs.studies import SYNTHETIC
from support import DSTORM, call, experiment, write_study

from dstorm.base.io.home import replace_unwritable_home

VARIABLES = ("XDG_CACHE_HOME", "XDG_CONFIG_HOME")


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    for variable in VARIABLES:
        monkeypatch.setenv(variable, "")
    return tmp_path / "home"


def test_only_an_unwritable_home_is_replaced_and_a_users_choice_stays(home, tmp_path):
    replace_unwritable_home()
    assert [os.environ[variable] for variable in VARIABLES] == ["", ""]
    home.touch()
    os.environ["XDG_CONFIG_HOME"] = "mine"
    replace_unwritable_home()
    assert os.environ["XDG_CACHE_HOME"] == str(tmp_path / ".snakemake/home/.cache")
    assert os.environ["XDG_CONFIG_HOME"] == "mine"


@pytest.mark.slow
@pytest.mark.cluster
def test_a_study_runs_to_its_report_without_a_home(home, tmp_path):
    home.touch()
    methods = {"m": {"kind": "dsgt", "batch": 8, "step": 0.01}}
    call(*DSTORM, "run", write_study(tmp_path, {"e": experiment(methods=methods, **SYNTHETIC)}))
    assert (tmp_path / "results/small/report.html").exists()
    assert not any("MPLCONFIGDIR" in log.read_text() for log in tmp_path.glob("results/**/*.txt"))
