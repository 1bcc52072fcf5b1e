"""Every public name has a docstring with its arguments and an example, and the examples run."""

import ast
import doctest
import importlib
import inspect
import re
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


def docstrings_with_examples(path):
    """Each as a node of the syntax tree. doctest's own finder misses those below attributes."""
    nodes = ast.walk(ast.parse(path.read_text("utf-8")))
    texts = [node for node in nodes if isinstance(node, ast.Constant)]
    return [node for node in texts if isinstance(node.value, str) and ">>>" in node.value]


@pytest.mark.parametrize("path", WITH_EXAMPLES, ids=module_name)
def test_the_examples_give_what_they_show(path, users_folder):
    module = importlib.import_module(module_name(path))
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for node in docstrings_with_examples(path):
        names = {**vars(module), "dstorm": dstorm, "torch": torch, **what_a_method_sees()}
        runner.run(
            doctest.DocTestParser().get_doctest(
                node.value, names, module.__name__, str(path), node.lineno - 1
            )
        )
    assert runner.tries == path.read_text("utf-8").count(">>> "), "an example was not found"
    assert not runner.failures


def public_objects():
    """The names in `dstorm.__all__`, and the calls that the manual says a method sees."""
    # State is an alias of dict, so its docstring is only in the source.
    found = {name: getattr(dstorm, name) for name in dstorm.__all__ if name != "State"}
    manual = (ROOT / "docs/library.md").read_text("utf-8")
    for owner, call in re.findall(r"^\| `(problem|network)\.([^|]+)", manual, re.MULTILINE):
        declared = getattr(dstorm, owner.title())
        for name in re.findall(r"(?:^|\.)(\w+)", call):
            member = getattr(declared, name, None)
            if callable(member) or isinstance(member, property):  # not a plain attribute
                found[f"{owner}.{name}"] = member
    return found


@pytest.mark.parametrize("name", public_objects())
def test_a_public_name_has_its_arguments_and_an_example(name):
    documented = public_objects()[name]
    assert ">>>" in documented.__doc__
    if inspect.isfunction(documented):
        for argument in inspect.signature(documented).parameters.keys() - {"self"}:
            assert re.search(rf"^ +\*?{argument}: ", documented.__doc__, re.MULTILINE), argument
