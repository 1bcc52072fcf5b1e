"""The example that opens each reference page of the manual runs."""

import re

import pytest
import yaml
from support import ROOT

import dstorm
from dstorm.study.load import load_study


def first_block(page, language):
    text = (ROOT / f"docs/{page}.md").read_text("utf-8")
    return re.search(rf"```{language}\n(.*?)```", text, re.DOTALL)[1]


@pytest.mark.parametrize("page", ["clusters", "networks", "methods", "data", "problems"])
def test_the_opening_study_is_valid_and_trains(page, tmp_path):
    study = first_block(page, "yaml")
    path = tmp_path / "study.yaml"
    path.write_text(study, "utf-8")
    load_study([path])

    (experiment,) = yaml.safe_load(study)["experiments"].values()
    del experiment["budget"]
    for method in experiment.pop("methods").values():
        history = dstorm.train(**experiment, method=method, iterations=20).history
        assert history["train_loss"].iloc[-1] < history["train_loss"].iloc[0]


@pytest.mark.slow
@pytest.mark.parametrize("page", ["results", "architecture"])
def test_the_opening_script_runs(page, tmp_path, monkeypatch):
    (tmp_path / "results").symlink_to(ROOT / "results")
    monkeypatch.chdir(tmp_path)
    exec(first_block(page, "python"), {"__name__": __name__})
