"""A slip in a user's class gives a DstormError with its class and line, chained to any cause.

And `dstorm check` tells if a method reads other agents' rows.
"""

import re

import pytest
import torch
from laws.users_parts import DATA, SOUND, extensible_families, train_with
from support import experiment, write_study

import dstorm
from dstorm.cli.terminal.check import check_study

CALLED = {
    "method": ["update", "init", "faults"],
    "loss": ["value", "terms", "classified"],
    "metric": ["value"],
    "compression": ["compress", "bits", "cautious_step"],
    "penalty": ["value", "gradient"],
    "regularizer": ["value", "prox"],
    "model": ["build"],
    "optimizer": ["direction", "init", "prox_step"],
    "schedule": ["multiplier"],
    "attack": ["forge"],
    "aggregation": ["aggregate", "why_stuck"],
}
"""For each family, the methods that dstorm calls."""
SLIPS = {
    "raises": lambda result: result.no_such_attribute,
    "none": lambda result: None,
    "text": lambda result: "text",
    "shape": lambda result: torch.zeros(7, 7, dtype=torch.float64),
    "array": lambda result: result.detach().numpy(),
    "sparse": lambda result: result.to_sparse(),
    "bool": lambda result: result > 0,
    "float32": lambda result: result.float(),
}
OF_TENSORS = {"array", "sparse", "bool", "float32"}
GIVES_TENSORS = {
    "compress",
    "gradient",
    "prox",
    "init",
    "update",
    "direction",
    "forge",
    "aggregate",
}
HARMLESS = {
    *(("none", name) for name in ("cautious_step", "terms", "classified", "why_stuck")),
    # dstorm converts these.
    *(("float32", name) for name in ("compress", "gradient", "forge", "aggregate")),
}
ALLOWED = {
    ("optimizer", "init", "bool"),  # its state is its own affair
    ("optimizer", "init", "float32"),
    ("optimizer", "prox_step", "none"),  # which says that it takes no regulariser
    ("aggregation", "why_stuck", "text"),
}
CASES = [
    (family, name, slip)
    for family, names in CALLED.items()
    for name in names
    for slip in SLIPS
    if (slip, name) not in HARMLESS and (slip not in OF_TENSORS or name in GIVES_TENSORS)
    if (family, name, slip) not in ALLOWED
]


def with_slip(family, name, slip, from_call=1):
    calls = []

    def method(self, *arguments):
        result = getattr(SOUND[family], name)(self, *arguments)
        calls.append(name)
        if len(calls) < from_call:
            return result
        if isinstance(result, dict) and slip not in ("none", "text"):
            return {key: SLIPS[slip](value) for key, value in result.items()}
        return SLIPS[slip](result)

    return type("Slipped", (SOUND[family],), {name: method, "__module__": __name__})()


def assert_named(error, name):
    assert re.search(rf"{name}.*test_a_slip_is_named\.py, line \d+", str(error), re.DOTALL), error


def test_every_extensible_family_is_tried():
    assert extensible_families() == CALLED.keys()


@pytest.mark.parametrize(("family", "name", "slip"), CASES)
def test_a_slip_is_named(family, name, slip):
    with pytest.raises(dstorm.DstormError) as caught:
        train_with(family, with_slip(family, name, slip), test=DATA[0])
    assert_named(caught.value, f"Slipped.{name}")
    if slip == "raises" and not hasattr(
        caught.value, "faults"
    ):  # a list of faults has no one cause
        assert isinstance(caught.value.__cause__, AttributeError)


@pytest.mark.parametrize("family", sorted(CALLED.keys() - {"model"}))
@pytest.mark.parametrize("slip", ["raises", "none"])
def test_also_after_any_trial(family, slip):
    part = with_slip(family, CALLED[family][0], slip, from_call=40)
    with pytest.raises(dstorm.DstormError) as caught:
        train_with(family, part, iterations=100)
    assert_named(caught.value, "Slipped")


@pytest.mark.parametrize("family", ["loss", "metric", "schedule"])
@pytest.mark.parametrize("slip", ["raises", "none", "shape"])
def test_a_plain_function_is_named(family, slip):
    def slipped(*arguments):
        return SLIPS[slip](arguments[0])

    with pytest.raises(dstorm.DstormError) as caught:
        train_with(family, slipped)
    assert_named(caught.value, f"the {family} slipped")


@pytest.mark.parametrize("slip", ["text", "shape", "array", "sparse"])
def test_what_an_optimizer_adds_to_its_state_is_named(slip):
    class Keeps(SOUND["optimizer"]):
        def direction(self, g, x, state, k):
            state["last"] = SLIPS[slip](g)
            return g

    with pytest.raises(dstorm.DstormError, match="whose 'last' is a number") as caught:
        train_with("optimizer", Keeps())
    assert_named(caught.value, "Keeps.direction")


def test_a_wrong_signature_is_named_by_its_definition():
    class Short(SOUND["regularizer"]):
        def prox(self, x):
            return x

    with pytest.raises(dstorm.DstormError) as caught:
        train_with("regularizer", Short())
    assert_named(caught.value, "Short.prox")


def test_the_users_own_calls_and_mixins_are_left_alone():
    class Halves(SOUND["regularizer"]):
        def prox(self, x, step):
            return [x / 2, x / 2]

    class Plain(SOUND["regularizer"]):
        pass

    class Whole(Plain, Halves):
        def prox(self, x, step):
            return sum(super().prox(x, step))

    assert train_with("regularizer", Whole()).status == "finished"


METHOD = """
import dstorm, torch

class Mine(dstorm.Method):
    def init(self, x, problem, network):
        return {{"x": x}}

    def update(self, state, k, problem, network):
        x = network.mix(state["x"]) - 0.1 * problem.gradient(state["x"], problem.draw(self.batch))
        return {{"x": {}}}
"""


def check(write, expression):
    folder = write("mine.py", METHOD.format(expression)).parent
    methods = {"mine": {"kind": "mine.py:Mine", "batch": 4}}
    data = {"synthetic": {"kind": "least_squares", "features": 3}}
    study = write_study(folder, {"e": experiment(data=data, methods=methods)})
    return list(check_study(study, []))


@pytest.mark.parametrize("expression", ["(x + x.mean(0)) / 2", "x / x.norm()", "x + 0 * x[1]"])
def test_check_tells_of_a_method_that_reads_other_rows(write, expression):
    with pytest.raises(dstorm.DstormError, match="Mine reads other agents' rows"):
        check(write, expression)


@pytest.mark.parametrize("expression", ["x", "x + torch.randn_like(x)", "100 * x"])
def test_check_passes_one_that_does_not(write, expression):
    check(write, expression)
