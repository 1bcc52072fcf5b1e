"""Other problems as studies, with the jobs done in this process."""

import numpy as np
import pandas as pd
import pytest
import torch
from jobs.studies import run_to_tables
from support import experiment, metrics, write_study

import dstorm
from dstorm.base.errors import DstormError
from dstorm.cli.terminal.check import check_study
from dstorm.study.load import load_study
from dstorm.training.storage.saved_model import predict

OWN = """
import dstorm
from torch import nn

class Bigram(dstorm.Model):
    def build(self, shape, outputs):
        return nn.Embedding(outputs, outputs)

def size(module, inputs, targets):
    return sum(parameter.abs().sum() for parameter in module.parameters())
"""


def ran(folder, report=None, **changes):
    """The folder of the experiment's last run, once every job is done."""
    (folder / "own.py").write_text(OWN)
    file = load_study([write_study(folder, {"e": experiment(**changes)}, report=report or {})])
    file.check_against_data(["e"])
    return run_to_tables(file, folder / "results").gather("e").needs[-1].folder


def sgd(step, **more):
    return {"m": {"kind": "dpsgd", "batch": 8, "step": step, **more}}


@pytest.mark.parametrize(
    ("length", "loss"), [(3, None), (5, {"kind": "cross_entropy", "class_axis": "last"})]
)
@pytest.mark.slow
def test_next_token_prediction(tmp_path, length, loss):
    tokens = (np.arange(60)[:, None] + np.arange(length + 1)) % 5
    np.savez(tmp_path / "text.npz", X=tokens[:, :-1], y=tokens[:, 1:])
    settings = {"data": {"train": "text.npz"}, "model": "own.py:Bigram", "methods": sgd(3)}
    run = ran(tmp_path, loss=loss, **settings)
    assert metrics(run).test_accuracy_pct.iloc[-1] == 100
    assert predict(run, tmp_path / "text.npz") == tokens[:, 1:].astype(str).tolist()
    if loss:
        with pytest.raises(DstormError, match="either axis may hold the classes"):
            ran(tmp_path, **settings)


def test_a_model_of_ones_own_predicts_from_behind_a_link(tmp_path):
    (tmp_path / "scratch/user/project").mkdir(parents=True)
    (tmp_path / "results").symlink_to(tmp_path / "scratch/user/project")
    tokens = (np.arange(60)[:, None] + np.arange(4)) % 5
    np.savez(tmp_path / "text.npz", X=tokens[:, :-1], y=tokens[:, 1:])
    run = ran(tmp_path, data={"train": "text.npz"}, model="own.py:Bigram", methods=sgd(3))
    assert predict(run, tmp_path / "text.npz") == tokens[:, 1:].astype(str).tolist()


def test_an_autoencoder_predicts_its_inputs(tmp_path):
    points = np.random.default_rng(0).normal(size=(80, 1)) * [1, -1, 0.5]
    pd.DataFrame(points, columns=list("abc")).to_csv(tmp_path / "points.csv", index=False)
    data, model = {"train": "points.csv", "target": "inputs"}, {"kind": "mlp", "hidden": 2}
    run = ran(tmp_path, data=data, model=model, methods=sgd(0.3), budget={"iterations": 100})
    predicted = np.array(predict(run, tmp_path / "points.csv"), float)
    assert np.mean((predicted - points) ** 2) < 0.05 * np.mean(points**2)


def test_a_study_is_the_library_call_with_the_same_keys(tmp_path):
    keys = {
        "data": {"synthetic": {"kind": "phase_retrieval", "features": 4, "rows": 40}},
        "graph": {"kind": "ring", "agents": 3},
        "model": {"kind": "linear", "bias": False},
        "penalty": {"kind": "nonconvex", "strength": 0.01},
        "regularizer": {"kind": "l1", "strength": 0.01},
        "start": "independent",
        "sampling": "without_replacement",
        "record_every": {"passes": 2},
    }
    methods = sgd(0.03, schedule={"kind": "cosine", "warmup": 3})
    stored = metrics(ran(tmp_path, methods=methods, budget={"passes": 20}, **keys))
    history = dstorm.train(method=methods["m"], passes=20, **keys).history
    pd.testing.assert_frame_equal(
        stored, history.drop(columns="seconds").astype(float), check_exact=True
    )
    assert stored.train_loss.iloc[-1] < stored.train_loss[0] / 2


@pytest.mark.slow
def test_a_run_starts_from_a_saved_model_and_exports_a_sparse_one(tmp_path):
    keys = {"model": "linear", "loss": "logistic", "regularizer": {"kind": "l1", "strength": 0.05}}
    first = ran(tmp_path, budget={"iterations": 100}, **keys)
    sparse = pd.read_csv(tmp_path / "results/tables/sparse.csv", index_col="metric")["mean"]
    weights = torch.nn.utils.parameters_to_vector(
        dstorm.load_model(first / "sparse.safetensors").parameters()
    )
    assert sparse.nonzeros_pct == pytest.approx(100 * weights.count_nonzero().item() / 31)
    assert sparse.nonzeros_pct < 70
    for start, loss in (
        (first, metrics(first).train_loss.iloc[-1]),
        (first / "sparse.safetensors", sparse.train_loss),
    ):
        second = ran(tmp_path, start={"file": str(start)}, **keys)
        assert metrics(second).train_loss[0] == pytest.approx(loss, 1e-6)
    np.savez(tmp_path / "rows.npz", X=[[0] * 30, [2000] * 30])
    assert predict(first, tmp_path / "rows.npz") == [["benign"], ["malignant"]]


@pytest.mark.slow
def test_added_metrics_reach_tuning_targets_and_sweeps(tmp_path):
    grids = {"step": {"grid": [0.01, 0.2]}, "schedule": {"grid": ["constant", {"kind": "cosine"}]}}
    run = ran(
        tmp_path,
        {"sweeps": {"s": {"experiments": ["e"], "setting": "method.step", "metric": "size"}}},
        data={"synthetic": {"kind": "least_squares", "features": 3}, "holdout": 0},
        model="linear",
        methods={"m": {"kind": "d2", "batch": "full", **grids}},
        metrics=["suboptimality", "own.py:size"],
        tuning={"select": "suboptimality", "score_on": "train"},
        budget={"iterations": 10},
    )
    tuning = pd.read_csv(tmp_path / "results/tuning/e.csv")
    assert tuning[tuning.chosen].candidate.tolist() == ["step=0.2, schedule=constant"]
    swept = pd.read_csv(tmp_path / "results/tables/sweeps.csv")["mean"][0]
    assert swept == pytest.approx(metrics(run)["size"].iloc[-1], 1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"metrics": ["suboptimality"]}, "not linear in its parameters"),
        ({"metrics": ["f2"]}, "metrics.0.kind: unknown metric 'f2'"),
        ({"report": {"target": {"metric": "auc"}}}, "there is no metric 'auc'"),
        ({"tuning": {"select": "auc"}}, "tuning.select: there is no such metric"),
        (
            {"tuning": {"select": "size"}, "metrics": ["own.py:size"]},
            "needs that metric's direction",
        ),
        (
            {"tuning": {"score_on": "test"}, "data": {"builtin": "digits", "holdout": 0}},
            "no test set",
        ),
        ({"data": {"builtin": "digits", "target": "none"}}, "needs a `loss` of your own"),
        ({"data": {"builtin": "digits"}, "loss": "logistic"}, "logistic needs two classes"),
        ({"data": {"python": "own.py:absent"}}, "has no class or function 'absent'"),
        ({"start": {"file": "trial{seed}.npy"}}, "cannot find the start file 'trial0.npy'"),
        ({"start": {"file": "own.py"}}, "is no whole .npy array"),
        (
            {"data": {"builtin": "digits", "shape": [1, 8, 8]}, "model": "resnet20"},
            "Set `batch_norm`",
        ),
    ],
)
@pytest.mark.slow
def test_a_problem_that_cannot_run_is_refused_before_any_job(tmp_path, changes, message):
    (tmp_path / "own.py").write_text(OWN)
    study = write_study(tmp_path, {"e": experiment(methods=sgd({"grid": [0.1, 1]}), **changes)})
    with pytest.raises(DstormError, match=message):
        list(check_study(study, []))


def tuned(folder, steps, **tuning):
    regression = {"data": {"synthetic": {"kind": "least_squares"}}, "model": "linear"}
    ran(folder, methods=sgd({"grid": steps}), tuning=tuning, record_every=1000, **regression)
    return dstorm.load_results(folder / "results").tuning.set_index("step")


@pytest.mark.slow
def test_only_finalists_run_on_all_seeds_and_those_decide(tmp_path):
    steps = [0.001, 0.03, 0.1, 1000]
    two = tuned(tmp_path, steps, seeds=3, finalists=2, select="test_loss")
    assert list(two.final_validation_loss.dropna().index) == [0.03, 0.1]
    assert len(list(tmp_path.glob("results/runs/tune/*/*/*/seed*/metrics.csv"))) == 4 + 2 * 3
    whole = tuned(tmp_path, steps, seeds=3, select="test_loss")
    assert list(two.final_validation_loss.dropna()) == list(whole.validation_loss[[0.03, 0.1]])
    assert two.chosen.idxmax() == whole.chosen.idxmax() == whole.validation_loss.idxmin()


def test_a_diverging_candidate_stops_between_records_and_takes_no_other_seed(tmp_path):
    found = tuned(tmp_path, [0.1, 1000], seeds=2, select="consensus")
    assert (list(found.status), found.consensus[0.1] > 0) == (["finished", "diverged"], True)
    runs = tmp_path.glob("results/runs/tune/*/*/*/seed*")
    assert sorted(metrics(run).iteration.iloc[-1] for run in runs) == [10, 30, 30]


@pytest.mark.parametrize(
    ("measure", "amount"),
    [("gradients", 200), ("rounds", 30), ("bytes", 5e4), ("simulated_seconds", 0.25)],
)
@pytest.mark.slow
def test_budgets_windows_and_records_in_any_cost(tmp_path, measure, amount):
    spans = {"window": {measure: [amount / 2, amount]}, "record_every": {measure: amount / 5}}
    methods = sgd(0.1, schedule="cosine")
    run = ran(
        tmp_path, budget={measure: amount}, network={"latency_ms": 10}, methods=methods, **spans
    )
    records = metrics(run)
    costs, each = records[measure], records[measure].iloc[-1] / records.iteration.iloc[-1]
    assert len(costs) == 6
    assert amount - 1e-9 <= costs.iloc[-1] < amount + each * (1 + 1e-9)
    inside = records.train_loss[costs.round(6).between(amount / 2, amount)].mean()
    assert dstorm.load_results(tmp_path / "results").runs.train_loss[0] == pytest.approx(
        inside, 1e-5
    )


def test_simulated_time_needs_a_timed_network(tmp_path):
    with pytest.raises(DstormError, match="window: there is no simulated time"):
        ran(tmp_path, window={"simulated_seconds": [1, 2]})
    data, graph = [(torch.randn(9, 2), torch.arange(9) % 2)] * 3, {"kind": "ring", "agents": 3}
    with pytest.raises(DstormError, match="there is no simulated time"):
        budget = {"simulated_seconds": 1}
        dstorm.train(torch.nn.Linear(2, 2), data, graph=graph, method=sgd(1)["m"], budget=budget)


@pytest.mark.parametrize("select", ["pareto", "worst_test_accuracy_pct"])
def test_what_is_measured_reaches_tuning_and_tables(tmp_path, select):
    keys = {
        "measure": {"rows": 8, "stationarity": False, "per_agent": True},
        "methods": sgd({"grid": [1e-6, 0.3, 1e-5]}),
        "execution": {"fast_paths": False},
        "budget": {"iterations": 5},
    }
    run = ran(tmp_path, tuning={"select": select}, metrics=["perplexity"], **keys)
    tuning = pd.read_csv(tmp_path / "results/tuning/e.csv")
    assert tuning.chosen.tolist() == [False, True, False]
    assert tuning.worst_validation_accuracy_pct.idxmax() == 1
    summary = pd.read_csv(tmp_path / "results/tables/summary.csv").iloc[0]
    assert summary.agents_perplexity == pytest.approx(metrics(run).agents_perplexity.iloc[-1], 1e-5)
    text = (tmp_path / "results/tables/summary.md").read_text()
    assert "at most 8 fixed rows" in text and "| Stationarity" not in text
    with pytest.raises(DstormError, match=r"tuning\.select: is not measured"):
        ran(tmp_path, tuning={"select": "stationarity"}, **keys)
