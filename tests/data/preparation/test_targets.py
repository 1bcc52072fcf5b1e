"""Targets that are arrays, the inputs or absent; no test set; and computed data."""

import numpy as np
import pytest

from dstorm.base.errors import DstormError
from dstorm.data.data_settings import DataSettings
from dstorm.data.preparation.prepare import prepare
from dstorm.data.sources.synthetic import Synthetic

TABLE = "a,b,c\n0.1,2,None\n1.5,4,x\n2.5,8,x\n"


def prepared(folder, agents=1, group=None, **settings):
    return prepare(DataSettings.parse({"holdout": 0} | settings), folder, group, agents)


@pytest.mark.parametrize(("target", "task"), [("none", "no targets"), ("inputs", "regression")])
def test_without_a_target_every_column_is_a_feature(load, target, task):
    dataset = load(TABLE, target=target, holdout=0)
    assert dataset.train_inputs.tolist()[1] == [1.5, 4, 0, 1]
    assert (dataset.task, dataset.outputs, dataset.test_inputs.shape) == (task, 4, (0, 4))


def test_a_column_that_is_called_inputs_is_still_the_target(load):
    assert load("a,inputs\n1,x\n2,y\n", target="inputs").classes == ["x", "y"]


def test_a_list_of_columns_is_an_array_of_targets(load):
    dataset = load(TABLE, test="b,c,a\n1,x,7\n", target=["b", "a"])
    assert (dataset.train_targets[1].tolist(), dataset.test_targets.tolist()) == (
        [4, 1.5],
        [[1, 7]],
    )


def test_an_archive_may_hold_sequences_of_tokens_or_unlabelled_samples(tmp_path):
    tokens = np.arange(40).reshape(10, 4) % 7
    np.savez(tmp_path / "text.npz", X=tokens[:, :-1], y=tokens[:, 1:])
    dataset = prepared(tmp_path, train="text.npz", holdout=2, shuffle=False)
    assert (dataset.outputs, dataset.train_targets.tolist()) == (7, tokens[:8, 1:].tolist())
    np.savez(tmp_path / "points.npz", inputs=tokens / 3)
    exact = prepared(tmp_path, train="points.npz", target="inputs", dtype="float64")
    assert (exact.train_inputs == tokens / 3).all()


FUNCTIONS = """
import numpy as np

def everyone(rows=6):
    inputs = np.random.rand(rows, 2)
    return {"train": (inputs, inputs[:, 0]), "test": (inputs[:2], inputs[:2, 1])}

def each(agent, agents):
    return np.full((agent + 2, 1), agent / agents), np.arange(agent + 2) % 2

def broken():
    return np.ones((3, 2)), np.ones(4)

def a_list():
    return [everyone()["train"]] * 2
"""


def test_a_function_gives_data_for_all_agents_or_for_each(tmp_path):
    (tmp_path / "own.py").write_text(FUNCTIONS)
    first, again = (
        prepared(tmp_path, python="own.py:everyone", arguments={"rows": 9}) for _ in "12"
    )
    assert (first.digest, first.task, len(first.test_inputs)) == (again.digest, "regression", 2)
    assert (first.train_targets[:, 0] == first.train_inputs[:, 0]).all()
    each = prepared(tmp_path, 12, "agent", python="own.py:each")
    assert (each.train_inputs[:, 0] == each.groups / 12).all()
    assert np.bincount(each.groups).tolist() == list(range(2, 14))
    for name, message in ("broken", "as many targets"), ("a_list", "argument `agent`"):
        with pytest.raises(DstormError, match=message):
            prepared(tmp_path, python=f"own.py:{name}")


def test_synthetic_data_has_the_structure_that_was_asked_for():
    size = {"rows": 20_000, "features": 10, "sparsity": 0.7, "condition": 50, "noise": 0.2}
    fits = []
    for heterogeneity in 0, 0.5:
        problem = Synthetic(kind="least_squares", heterogeneity=heterogeneity, **size)
        inputs, targets = problem.samples(1)
        fits.append(np.linalg.lstsq(inputs, targets)[0])
        assert np.std(targets - inputs @ fits[-1]) == pytest.approx(0.2, 0.03)
        assert np.count_nonzero(abs(fits[-1]) > 0.02) == 3
    assert np.linalg.cond(np.cov(inputs.T)) == pytest.approx(50, 0.1)
    assert np.linalg.norm(fits[1] - fits[0]) == pytest.approx(0.5, 1e-6)
    quiet = size | {"noise": 0, "rows": 9}
    linear, phase, logistic = (
        Synthetic(kind=kind, **quiet).samples(0)[1]
        for kind in ("least_squares", "phase_retrieval", "logistic")
    )
    assert (phase == linear**2).all() and (logistic == (linear > 0)).all()
