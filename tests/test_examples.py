import io
import re
import shutil
import sys

import pandas as pd
import pytest
import torch
from safetensors.torch import load_file
from sklearn.datasets import load_wine
from support import DSTORM, ROOT, call, mpiexec
from torch import nn

import dstorm

pytestmark = pytest.mark.slow


def test_an_own_method_is_checked_tuned_and_run_over_mpi(tmp_path):
    example = ROOT / "examples/own_method"
    assert len((example / "extra.py").read_text("utf-8").splitlines()) < 40
    assert "keeps the contract" in call(sys.executable, example / "extra.py")
    call(*DSTORM, "run", example / "study.yaml", "--dir", tmp_path)
    summary = pd.read_csv(tmp_path / "results/own-method/tables/summary.csv", index_col="method")
    assert summary.loc["PG-EXTRA", "test_accuracy_pct"] > 90
    assert len(pd.read_csv(tmp_path / "results/own-method/tuning/digits.csv")) == 3


def test_an_own_model_trains_on_a_csv_and_predicts_the_users_labels(tmp_path):
    example, run = shutil.copytree(ROOT / "examples/own_model", tmp_path / "own"), tmp_path / "run"
    call(sys.executable, example / "make_table.py")
    arguments = ["--experiment", "wine", "--method", "DEEPSTORM", "--out", run]
    assert "% non-zeros" in call(*DSTORM, "train", example / "study.yaml", *arguments)

    table = pd.read_csv(example / "wine.csv")
    table.iloc[:, -2::-1].to_csv(tmp_path / "new.csv", sep=";", decimal=",", index=False)
    predicted = pd.read_csv(io.StringIO(call(*DSTORM, "predict", run, tmp_path / "new.csv")))
    assert len(predicted) == len(load_wine().target)
    assert (predicted["prediction"] == table["cultivar"]).mean() > 0.95

    plain = nn.Sequential(
        nn.Linear(13, 8), nn.GELU(), nn.Identity(), nn.Linear(8, 8), nn.GELU(), nn.Linear(8, 3)
    )
    plain.load_state_dict(load_file(run / "model.safetensors"))
    assert torch.equal(plain(torch.ones(1, 13)), dstorm.load_model(run)(torch.ones(1, 13)))


def test_the_stream_example_runs_under_mpi():
    log = call(*mpiexec(2), sys.executable, ROOT / "examples/stream/stream.py")
    found = re.search(r"stream ended \[(.*)\]", log)[1]
    weights = torch.tensor([float(number) for number in found.split(",")])
    torch.testing.assert_close(weights, torch.tensor([3.0, -2.0, 0.0]), atol=0.15, rtol=0)


def test_the_code_in_the_readme_and_docs_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for page in ("README.md", "docs/library.md"):
        blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
        scope = {"__name__": __name__}
        exec("\n".join(blocks), scope)
        history = scope["result"].history
        assert history["train_loss"].iloc[-1] < history["train_loss"].iloc[0] / 2
