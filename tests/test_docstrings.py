"""The examples in docstrings run, and give what they show."""

import doctest
import importlib
import shutil

import pytest
import torch
from support import ROOT
from tasks import build_task

import dstorm
from dstorm.training.loop import Loop

SOURCES = sorted((ROOT / "src").rglob("*.py"))
WITH_EXAMPLES = [path for path in SOURCES if ">>>" in path.read_text("utf-8")]


def module_name(path):
    return ".".join(path.relative_to(ROOT / "src").with_suffix("").parts).removesuffix(".__init__")


def what_a_method_sees():
    """The `problem`, `network` and `x` that the docstrings of Problem and Network describe.

    Four agents on a ring fit y = w·a by least squares, with an L1 regulariser of strength 0.1.
    Agent i has 8 equal samples: a = (1, 0) and y = i. All start at w = (0, 0).
    """
    model = torch.nn.Linear(2, 1, bias=False)
    torch.nn.init.zeros_(model.weight)
    inputs = torch.tensor([[1.0, 0.0]] * 8)
    data = [(inputs, torch.full((8, 1), float(agent))) for agent in range(4)]
    task = build_task(
        model,
        data,
        graph={"kind": "ring", "agents": 4},
        method={"kind": "dpsgd", "step": 0.1, "batch": 2},
        regularizer={"kind": "l1", "strength": 0.1},
        loss="mse",
        iterations=100,
        execution={"device": "cpu", "fast_paths": False},
    )
    loop = Loop(task)
    return {"problem": loop.problem, "network": loop.network, "x": loop.start}


@pytest.fixture
def users_folder(tmp_path, monkeypatch):
    """Examples may open the study results/paper and the run my-run."""
    (tmp_path / "results").symlink_to(ROOT / "results")
    shutil.copytree(ROOT / "tests/fixtures/format1/run", tmp_path / "my-run")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("path", WITH_EXAMPLES, ids=module_name)
def test_the_examples_give_what_they_show(path, users_folder):
    module = importlib.import_module(module_name(path))
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for docstring in doctest.DocTestFinder().find(module):
        if docstring.examples:
            docstring.globs |= {"dstorm": dstorm, "torch": torch, **what_a_method_sees()}
            runner.run(docstring)
    assert runner.tries == path.read_text("utf-8").count(">>> "), "an example was not found"
    assert not runner.failures
