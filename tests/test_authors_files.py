"""The study authors-miniboone, on random files with the shapes and layout of the authors' own."""

import runpy
import sys

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from jobs.studies import run_to_tables
from support import ROOT, write_study
from torch import nn

from dstorm.study.load import load_study

STUDY = ROOT / "config/authors-miniboone.yaml"


def experiment_of(path):
    return yaml.safe_load(path.read_text("utf-8"))["experiments"]["miniboone"]


def convert(monkeypatch, clone, out):
    monkeypatch.setattr(sys, "argv", ["convert.py", str(clone), str(out)])
    runpy.run_path(str(ROOT / "examples/authors_files/convert.py"), run_name="__main__")


def write_stand_in(clone):
    """Returns the training rows and labels, and each agent's model in the tenth trial."""
    torch.manual_seed(0)
    folder = clone / "data/miniboone"
    folder.mkdir(parents=True)
    for part, rows in (("test", 30_064), ("train", 100_000)):
        inputs = torch.randn(rows, 50)
        labels = (inputs[:, 0] > 0.5).long()
        torch.save(inputs, folder / f"miniboone_{part}.pt")
        torch.save(labels, folder / f"miniboone_{part}_labels.pt")
    for trial in range(1, 11):
        models = [nn.Sequential(nn.Linear(50, 64), nn.Tanh(), nn.Linear(64, 2)) for _ in range(8)]
        for agent, model in enumerate(models):
            weights = [parameter.detach().numpy() for parameter in model.parameters()]
            for name, layers in (("miniboone", weights), ("mnist", np.arange(8.0)[:, None])):
                folder = clone / f"init_weights/{name}/trial{trial}/rank{agent}"
                folder.mkdir(parents=True)
                for n, layer in enumerate(layers):
                    layer.dump(folder / f"layer{n}.dat")
    return inputs, labels, models


def test_the_study_has_the_settings_and_published_values_of_the_paper():
    ours, paper = experiment_of(STUDY), experiment_of(ROOT / "config/paper.yaml")
    for key in ("graph", "model", "regularizer", "budget", "window", "methods"):
        assert ours[key] == paper[key], key
    assert ours["report"]["published"] == paper["report"]["published"]


def test_a_wrong_folder_is_named(tmp_path, monkeypatch, capsys):
    with pytest.raises(SystemExit):
        convert(monkeypatch, tmp_path / "nothing", tmp_path / "data")
    assert "nothing/init_weights/mnist/trial1/rank0/layer0.dat is" in capsys.readouterr().err


@pytest.mark.slow
def test_all_24_cells_come_from_the_converted_rows_and_starts(tmp_path, monkeypatch):
    inputs, labels, models = write_stand_in(tmp_path / "authors")
    convert(monkeypatch, tmp_path / "authors", tmp_path / "data")
    assert np.load(tmp_path / "data/mnist-starts/trial9.npy").tolist() == [list(range(8))] * 8

    monkeypatch.setenv("DSTORM_DATA", str(tmp_path / "data"))
    short = experiment_of(STUDY) | {"budget": {"iterations": 2}, "window": {"iterations": [0, 2]}}
    file = load_study([write_study(tmp_path, {"miniboone": short}, seeds=[10])])
    results = tmp_path / "results"
    run_to_tables(file, results)
    assert len(pd.read_csv(results / "tables/published.csv")) == 24

    (prepared,) = results.glob("runs/prepare/*")
    assert np.array_equal(np.load(prepared / "train_inputs.npy"), inputs)
    (shards,) = results.glob("runs/partition/*/shards.npz")
    rows = np.load(shards)["rows"].reshape(8, 12_500)
    assert np.array_equal(np.sort(rows).ravel(), np.arange(100_000))

    first = pd.read_csv(results / "curves/miniboone.csv").query("iteration == 0")
    starts = torch.stack([nn.utils.parameters_to_vector(m.parameters()) for m in models]).detach()
    nn.utils.vector_to_parameters(starts.mean(0), models[0].parameters())
    loss = nn.functional.cross_entropy(models[0](inputs), labels).item()
    consensus = (starts - starts.mean(0)).square().sum().item()
    assert first.train_loss.tolist() == pytest.approx([loss] * 6, rel=1e-5)
    assert first.consensus.tolist() == pytest.approx([consensus] * 6, rel=1e-4)
