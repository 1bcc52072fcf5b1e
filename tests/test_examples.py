"""The examples, and the code in the manual, run and learn what they claim to."""

import io
import re
import shutil

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from jobs.studies import run_to_tables
from safetensors.torch import load_file
from sklearn.datasets import load_breast_cancer, load_wine
from sklearn.decomposition import PCA
from sklearn.preprocessing import scale
from support import DSTORM, ROOT, call, metrics, mpiexec
from torch import nn

import dstorm
from dstorm.analysis.draw import redraw
from dstorm.analysis.figures import canvas
from dstorm.analysis.figures.plot_curves import curve_figures
from dstorm.analysis.figures.plot_setup import graphs_figure, rounds_figure
from dstorm.analysis.results import read_results
from dstorm.study.load import load_study

pytestmark = pytest.mark.slow


def test_an_own_method_is_checked_tuned_and_run_over_mpi(tmp_path, python):
    example = ROOT / "examples/own_method"
    assert len((example / "extra.py").read_text("utf-8").splitlines()) < 40
    assert "keeps the contract" in call(*python, example / "extra.py")
    output = call(*DSTORM, "run", example / "study.yaml", "--dir", tmp_path, "--", "tables")
    assert f"Tables:  {tmp_path / 'results/own-method/tables'}" in output
    summary = pd.read_csv(tmp_path / "results/own-method/tables/summary.csv", index_col="method")
    assert summary.loc["PG-EXTRA", "test_accuracy_pct"] > 90
    assert len(pd.read_csv(tmp_path / "results/own-method/tuning/digits.csv")) == 3


def test_an_own_model_trains_on_a_csv_and_predicts_the_users_labels(tmp_path, python):
    example, run = shutil.copytree(ROOT / "examples/own_model", tmp_path / "own"), tmp_path / "run"
    call(*python, example / "make_table.py")
    arguments = ["--experiment", "wine", "--method", "DEEPSTORM", "--out", run]
    assert "% non-zeros" in call(*python, *DSTORM, "train", example / "study.yaml", *arguments)

    table = pd.read_csv(example / "wine.csv")
    table.iloc[:, -2::-1].to_csv(tmp_path / "new.csv", sep=";", decimal=",", index=False)
    predicted = pd.read_csv(
        io.StringIO(call(*python, *DSTORM, "predict", run, tmp_path / "new.csv"))
    )
    assert len(predicted) == len(load_wine().target)
    assert (predicted["prediction"] == table["cultivar"]).mean() > 0.95

    plain = nn.Sequential(
        nn.Linear(13, 8), nn.GELU(), nn.Identity(), nn.Linear(8, 8), nn.GELU(), nn.Linear(8, 3)
    )
    plain.load_state_dict(load_file(run / "model.safetensors"))
    assert torch.equal(plain(torch.ones(1, 13)), dstorm.load_model(run)(torch.ones(1, 13)))


def test_the_stream_example_runs_under_mpi(python):
    log = call(*mpiexec(2), *python, ROOT / "examples/stream/stream.py")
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


def study_of(name):
    """An example's study file. Its Python must stay short."""
    folder = ROOT / "examples" / name
    scripts = "".join(path.read_text("utf-8") for path in folder.glob("*.py"))
    assert len(scripts.splitlines()) <= 15
    return folder / "study.yaml"


def run_by_command(name, folder, *targets):
    """An example's results folder and its summary's first row. Without targets, all is drawn."""
    call(*DSTORM, "run", study_of(name), "--dir", folder, "--", *targets)
    (results,) = (folder / "results").iterdir()
    return results, pd.read_csv(results / "tables/summary.csv").iloc[0]


def run_in_process(name, results):
    """The same up to the tables, with the jobs done here, which spares their imports."""
    file = load_study([study_of(name)])
    file.check_against_data(list(file.selected))
    run_to_tables(file, results)
    return results, pd.read_csv(results / "tables/summary.csv").iloc[0]


def test_logistic_regression_with_the_nonconvex_penalty(tmp_path):
    results, row = run_in_process("nonconvex_logistic", tmp_path)
    assert row.auc > 0.98 and row.stationarity < 1e-3
    curves = pd.read_csv(results / "curves/cancer.csv")
    assert curves.groupby("method").size().tolist() == [31, 31]


def test_a_lasso_has_its_suboptimality_on_a_log_axis(tmp_path):
    results, row = run_by_command("lasso", tmp_path)
    assert abs(row.suboptimality) < 1e-10
    assert len(list(results.glob("runs/solve/*"))) == 1
    with canvas.house_style():
        _, figure = next(curve_figures(read_results(results)))
    (panel,) = (axes for axes in figure.axes if axes.get_title() == "Suboptimality")
    assert panel.get_yscale() == "log" and panel.get_ylim()[0] < 1e-10
    assert '{"title":"Suboptimality","log":true}' in (results / "report.html").read_text("utf-8")


def test_pca_leaves_the_variance_that_scikit_learn_leaves(tmp_path):
    _, row = run_in_process("pca", tmp_path)
    variances = PCA().fit(scale(load_breast_cancer().data)).explained_variance_ratio_ * 30
    assert row.train_loss == pytest.approx(variances[3:].sum(), rel=0.01)


def test_an_own_loss_and_metric_reach_the_tuning_and_the_tables(tmp_path):
    results, row = run_in_process("own_loss", tmp_path)
    tuning = pd.read_csv(results / "tuning/digits.csv")
    assert tuning.chosen.tolist() == (tuning.worst_recall == tuning.worst_recall.max()).tolist()
    assert row.worst_recall > 0.7
    assert "worst_recall" in set(pd.read_csv(results / "tables/sparse.csv").metric)


def test_resnet20_learns_the_stand_in_images_over_two_ranks(tmp_path):
    results, row = run_by_command("resnet", tmp_path, "tables")
    assert row.test_accuracy_pct > 90
    (run,) = results.glob("runs/train/*/*/*")
    (data,) = results.glob("runs/prepare/*")
    inputs, labels = (torch.tensor(np.load(data / f"test_{x}.npy")) for x in ("inputs", "targets"))
    loss = nn.functional.cross_entropy(dstorm.load_model(run)(inputs), labels).item()
    assert loss == pytest.approx(metrics(run).test_loss.iloc[-1], rel=1e-4)


def test_the_links_example_has_simulated_time_rounds_and_arrows(tmp_path):
    results, _ = run_in_process("links", tmp_path)
    redraw(results)
    seconds = pd.read_csv(results / "tables/targets.csv").query("cost == 'simulated_seconds'")
    assert seconds["mean"].iloc[1] < seconds["mean"].iloc[0] / 2
    assert (results / "figures/curves_simulated_seconds.pdf").exists()
    page = (results / "report.html").read_text("utf-8")
    assert 'value="simulated_seconds"' in page and "The links of each round" in page
    with canvas.house_style():
        stored = read_results(results)
        arrows = [len(axes.patches) for axes in graphs_figure(stored).axes]
        assert arrows == [0, 0, 6]  # the links to i + 2 and i + 4 are each other's reverse
        assert len(rounds_figure(stored).axes) == 4


@pytest.mark.parametrize("script", ["language_model/gpt.py", "lora/finetune.py"])
def test_a_transformer_example_needs_at_most_25_lines(script):
    assert len((ROOT / "examples" / script).read_text("utf-8").splitlines()) <= 25


@pytest.mark.xdist_group("transformers")
def test_the_language_model_learns_its_text():
    pytest.importorskip("transformers")
    script = ROOT / "examples/language_model/gpt.py"
    study = yaml.safe_load(script.with_name("study.yaml").read_text("utf-8"))
    keys = study["experiments"]["text"]
    result = dstorm.train(
        {"kind": f"{script}:TinyGPT"},
        keys["data"] | {"python": f"{script}:text"},
        graph=keys["graph"],
        method=keys["methods"]["D-PSGD with AdamW"] | {"step": 0.01},
        metrics=keys["metrics"],
        measure=keys["measure"],
        iterations=15,
    )
    first, last = result.history["perplexity"]
    assert first == pytest.approx(128, rel=0.1)  # a guess among 128 bytes
    assert last < first / 4
