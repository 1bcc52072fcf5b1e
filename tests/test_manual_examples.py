"""The study that opens each reference page of the manual is valid, and its methods learn."""

import re

import pytest
import yaml
from support import ROOT

import dstorm
from dstorm.study.load import load_study

PAGES = ["clusters", "networks", "methods", "data", "problems"]


@pytest.mark.parametrize("page", PAGES)
def test_the_opening_study_is_valid_and_trains(page, tmp_path):
    text = (ROOT / f"docs/{page}.md").read_text("utf-8")
    study = re.search(r"```yaml\n(.*?)```", text, re.DOTALL)[1]
    path = tmp_path / "study.yaml"
    path.write_text(study, "utf-8")
    load_study([path])

    (experiment,) = yaml.safe_load(study)["experiments"].values()
    del experiment["budget"]
    for method in experiment.pop("methods").values():
        history = dstorm.train(**experiment, method=method, iterations=20).history
        assert history["train_loss"].iloc[-1] < history["train_loss"].iloc[0]
