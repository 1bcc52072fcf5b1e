"""A study's data function may give a dict of inputs, as `dstorm.train` takes it."""

import pytest
import torch
from training.plain import descend, flat
from typer.testing import CliRunner

import dstorm
from dstorm.base import plugins
from dstorm.cli import app

CODE = """
import numpy as np
from torch import nn
import dstorm

def make(agent, form="pair"):
    rng = np.random.default_rng(agent)
    ids = rng.integers(20, size=(12, 4 + agent * (form == "uneven")))
    inputs = {"ids": ids, "keep": ids > 3, "shift": rng.random((12, 1), np.float32)}
    if form == "large":
        inputs["ids"] = ids + 2**24
    return inputs | {"labels": ids[:, 0] % 2} if form == "labels" else (inputs, ids[:, 0] % 2)

class Net(nn.Embedding):
    def forward(self, ids, keep, shift):
        return {"logits": super().forward(ids).where(keep[..., None], 0).mean(1) * shift}

class Recipe(dstorm.Model):
    def build(self, shape, outputs):
        assert shape == (4,)
        return Net(20, outputs)
"""
STUDY = """
name: named
experiments:
  e:
    data: {python: "own.py:make", holdout: 0}
    graph: {kind: complete, agents: 2}
    model: {kind: "own.py:Recipe"}
    budget: {iterations: 2}
    methods:
      m: {kind: dpsgd, batch: 4, step: 0.1}
"""


def section(code, form="pair", **changes):
    return {"python": f"{code}:make", "holdout": 0, "arguments": {"form": form}} | changes


@pytest.mark.parametrize("form", ["pair", "labels"])
def test_a_prepared_dict_trains_as_the_dict_itself(write, form):
    code = write("own.py", CODE)
    make, net = (plugins.load(f"own.py:{name}", code.parent) for name in ("make", "Net"))
    model = net(20, 2)
    expected = descend(model, [make(0), make(1)])
    torch.testing.assert_close(
        flat(descend(model, section(code, form)).model), flat(expected.model)
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"form": "uneven"}, "pad all sequences to one length"),
        ({"form": "large"}, "'ids' has whole numbers beyond"),
        ({"scale": "standard"}, "takes no `scale`"),
        ({}, "a built-in model takes one array"),
    ],
)
def test_what_a_dict_cannot_do_is_refused(write, changes, message):
    with pytest.raises(dstorm.DstormError, match=message):
        descend("linear", section(write("own.py", CODE), **changes))


def command(line):
    return CliRunner().invoke(app, line.split(), catch_exceptions=False).stdout


def test_a_run_on_a_dict_is_saved_and_predicts(write, monkeypatch):
    code = write("own.py", CODE)
    write("study.yaml", STUDY)
    monkeypatch.chdir(code.parent)
    command("train study.yaml --experiment e --method m --out run")
    inputs, _ = plugins.load("own.py:make", code.parent)(5)
    inputs = {name: torch.as_tensor(part) for name, part in inputs.items()}
    expected = dstorm.load_model("run")(**inputs)["logits"].argmax(1)
    rows = torch.cat(list(inputs.values()), 1).tolist()
    write("new.csv", "".join(",".join(map(str, row)) + "\n" for row in rows))
    assert command("predict run new.csv").split()[1:] == list(map(str, expected.tolist()))
