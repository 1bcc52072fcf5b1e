"""The global generators of Python, NumPy and PyTorch follow from the run's seed in a user's code.

So seeds differ, a run repeats and resumes, and the caller's generators stay as they were. Over
several ranks a run is the same, or is refused.
"""

import random
import sys

import numpy as np
import pytest
import torch
from laws.users_parts import AGENTS, DATA, SOUND, extensible_families, train_with
from support import call

from dstorm.base.seeding import UserGenerators
from dstorm.data.data_settings import DataSettings
from dstorm.data.sources.generated import generate

DRAWS_IN = {
    "method": "update",
    "compression": "compress",
    "loss": "value",
    "penalty": "gradient",
    "regularizer": "prox",
    "metric": "value",
    "model": "build",
    "optimizer": "direction",
    "schedule": "multiplier",
    "attack": "forge",
    "aggregation": "aggregate",
}


def draw():
    return random.random(), np.random.rand(), float(torch.rand(1))


def noisy(family):
    """A part whose result depends on all three generators, and the list of what it has drawn."""
    drawn = []
    name = DRAWS_IN[family]

    def method(self, *arguments):
        drawn.append(draw())
        factor = 1 - sum(drawn[-1]) / 100
        result = getattr(SOUND[family], name)(self, *arguments)
        if family == "method":
            return {"x": factor * result["x"]}
        return result if family == "model" else factor * result

    return type("Noisy", (SOUND[family],), {name: method, "__module__": __name__})(), drawn


def history(family, part, **changes):
    """The caller's generators are somewhere else before each run, and must stay there."""
    draw()
    before = UserGenerators().position()
    result = train_with(family, part, **changes)
    assert UserGenerators().position() == before
    return result.history.drop(columns="seconds")


def test_every_extensible_family_is_tried():
    assert extensible_families() == SOUND.keys() == DRAWS_IN.keys()


@pytest.mark.parametrize("family", SOUND)
def test_a_run_repeats_and_seeds_differ(family):
    draws = []
    for seed in (0, 0, 1):
        part, drawn = noisy(family)
        history(family, part, seed=seed)
        draws.append(drawn)
    first, again, other = draws
    assert first == again
    for of_first, of_other in zip(zip(*first, strict=True), zip(*other, strict=True), strict=True):
        assert set(of_first) != set(of_other)


@pytest.mark.parametrize("family", SOUND)
def test_a_resumed_run_is_the_unbroken_one(family, tmp_path, caplog):
    part, _ = noisy(family)
    history(family, part, iterations=3, checkpoint=tmp_path / "run")
    resumed = history(family, part, iterations=6, checkpoint=tmp_path / "run")
    assert "afresh" not in caplog.text
    assert resumed.equals(history(family, part, iterations=6))


@pytest.mark.parametrize(
    "family", sorted(SOUND.keys() - {"loss", "regularizer", "metric", "model"})
)
def test_no_two_steps_share_their_numbers(family):
    part, drawn = noisy(family)
    history(family, part)
    assert len(set(drawn)) == len(drawn)


def test_a_stream_follows_the_seed_and_its_agent():
    def stream(drawn):
        while True:
            drawn.append(draw())
            yield DATA[0]

    def first_draws(seed, batch):
        drawn = [[] for _ in range(AGENTS)]
        method = SOUND["method"](batch=batch)
        history("method", method, data=list(map(stream, drawn)), evaluation=DATA[0], seed=seed)
        return [numbers for of_agent in drawn for numbers in of_agent[:2]]

    first = first_draws(seed=0, batch=4)
    assert first == first_draws(seed=0, batch=16)
    assert len({*first, *first_draws(seed=1, batch=4)}) == 2 * len(first)


def test_built_in_methods_seed_nothing_in_an_iteration(monkeypatch):
    seeds = []
    monkeypatch.setattr(UserGenerators, "seed", lambda self, seed: seeds.append(seed))
    counts = []
    for iterations in (2, 20):
        train_with("model", "linear", iterations=iterations, record_every=100)
        counts.append(len(seeds))
        seeds.clear()
    assert counts[0] == counts[1]


DATA_FUNCTION = """
def make(agent):
    import random, numpy, torch
    return numpy.array([[random.random(), numpy.random.rand(), float(torch.rand(1))]])
"""
LATE_IMPORT = """
import pathlib, sys
from dstorm.data.data_settings import DataSettings
from dstorm.data.sources.generated import generate

assert "torch" not in sys.modules
made = generate(DataSettings.parse({"python": "own.py:make"}), pathlib.Path(), 1)
print(made["train"][0][0].tolist())
"""


def made_data(folder, **keys):
    parts = generate(DataSettings.parse({"python": "own.py:make", **keys}), folder, 2)
    return np.concatenate([inputs for inputs, _ in parts["train"]])


def test_a_data_function_follows_its_seed_and_agent(write):
    folder = write("own.py", DATA_FUNCTION).parent
    before = UserGenerators().position()
    first = made_data(folder)
    assert UserGenerators().position() == before
    assert (first == made_data(folder)).all()
    assert (first != made_data(folder, split_seed=5)).all()
    assert (first[0] != first[1]).all()


@pytest.mark.slow
def test_it_may_be_the_first_to_import_torch(write):
    folder = write("own.py", DATA_FUNCTION).parent
    printed = call(sys.executable, "-c", LATE_IMPORT, cwd=folder)
    assert printed.strip() == str(made_data(folder)[:1].tolist())


OVER_RANKS = """
import sys
sys.path[:0] = {path}
import dstorm, torch
from laws.test_users_code_is_seeded import SOUND, noisy, train_with

def report(name, family, part, **changes):
    try:
        said = train_with(family, part, **changes).history.iloc[-1].drop("seconds").sum()
    except dstorm.DstormError as error:
        said = error
    if 0 in dstorm.local_agents(3):
        print(name, said, sep="=")

for family in SOUND:
    report(family, family, noisy(family)[0])
torch.manual_seed(0)
dropout = torch.nn.Sequential(torch.nn.Dropout(), torch.nn.Linear(3, 1))
report("dropout", "method", SOUND["method"](), model=dropout)
"""


@pytest.mark.slow
def test_over_ranks_a_run_is_the_same_or_is_refused(write, mpiexec, python, request):
    folders = [str(request.path.parents[1])]
    script = write("ranks.py", OVER_RANKS.format(path=folders))
    lines = call(*mpiexec(2), *python, script).splitlines()
    said = dict(line.split("=", 1) for line in lines if "=" in line)
    for family in SOUND:
        if family in ("method", "penalty", "regularizer", "optimizer", "schedule"):
            assert "Noisy draws from a global random generator" in said[family]
        else:
            alone = history(family, noisy(family)[0]).iloc[-1].sum()
            assert float(said[family]) == pytest.approx(alone, rel=1e-12)
    assert np.isfinite(float(said["dropout"]))  # dstorm's own draws are not taken for the method's
