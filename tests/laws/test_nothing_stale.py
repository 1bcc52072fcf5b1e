"""Nothing stale is passed off as new.

After any edit to a setting, a data file or the user's code, every way of asking gives the new
result. `clean --remove` removes the experiments that left the study, and --dir moves only results.
"""

import importlib
import logging
import sys
from functools import cache
from itertools import cycle
from pathlib import Path
from types import ModuleType

import pytest
import torch
from jobs.studies import SYNTHETIC, run_to_tables
from laws.users_parts import DSGD, settings_with
from support import DSTORM, call, experiment, write_study
from training.plain import descend, shards
from typer.testing import CliRunner

import dstorm
from dstorm.base import plugins
from dstorm.base.io.files import read_json
from dstorm.base.settings import Family
from dstorm.cli import app
from dstorm.study.load import load_study

# For each family that takes the user's classes, one whose result follows from KNOB. Where it can,
# KNOB leaves the start alone, so that neither a trial gradient nor the first record shows an edit.
CODE = {
    "method": """
class Mine(dstorm.Method):
    batch: int = 4

    def init(self, x, problem, network):
        return {"x": x}

    def update(self, state, k, problem, network):
        IMPORT
        return {"x": network.mix(state["x"]) - KNOB * problem.full_gradient(state["x"])}
""",
    "model": """
class Layer(torch.nn.Linear):
    def forward(self, x):
        IMPORT
        return KNOB * super().forward(x)

class Mine(dstorm.Model):
    def build(self, shape, outputs):
        return torch.nn.Sequential(Layer(shape[0], outputs))
""",
    "loss": """
def Mine(outputs, targets):
    IMPORT
    return KNOB * outputs.square().mean()
""",
    "penalty": """
class Mine(dstorm.Penalty):
    def value(self, x):
        IMPORT
        return KNOB * x.square().sum(-1)
""",
    "regularizer": """
class Mine(dstorm.Regularizer):
    def value(self, x):
        return 0 * x.sum(-1)

    def prox(self, x, step):
        IMPORT
        return x / (1 + KNOB * step)
""",
    "metric": """
def Mine(module, inputs, targets):
    IMPORT
    return KNOB
""",
    "compression": """
class Mine(dstorm.Compression):
    def compress(self, v, generator):
        IMPORT
        return KNOB * v

    def bits(self, size, value_bits):
        return size
""",
    "optimizer": """
class Mine(dstorm.Optimizer):
    def direction(self, g, x, state, k):
        IMPORT
        return KNOB * g

    def prox_step(self, alpha):
        return alpha
""",
    "schedule": """
def Mine(k):
    IMPORT
    return KNOB
""",
    "attack": """
class Mine(dstorm.Attack):
    agents: list[int] = [0]

    def forge(self, own, victim, rows, weights, attackers_weight):
        IMPORT
        return KNOB * own
""",
    "aggregation": """
class Mine(dstorm.Aggregation):
    def aggregate(self, own, rows, weights):
        IMPORT
        return own.lerp(rows.mean(0), KNOB)
""",
}
DATA = """
def Mine():
    IMPORT
    inputs = torch.linspace(0, 1, 60).reshape(20, 3)
    return inputs, KNOB * inputs.sum(1)
"""
# Where the number is written: at the top of the file, inside the function, the expression for it,
# and the other files.
PLACES = {
    "inline": ("", "pass", "VALUE", {}),
    "global": ("knob = VALUE", "pass", "knob", {}),
    "dict": ("knobs = {'a': VALUE}", "pass", "knobs['a']", {}),
    "function": ("def knob(a=VALUE): return a", "pass", "knob()", {}),
    "helper": ("from knobs import knob", "pass", "knob", {"knobs.py": "knob = VALUE"}),
    "late": ("", "import knobs", "knobs.knob", {"knobs.py": "knob = VALUE"}),
    "package": (
        "from knobs import outer",
        "pass",
        "outer.knob",
        {
            "knobs/__init__.py": "",
            "knobs/outer.py": "from .inner import knob",
            "knobs/inner.py": "knob = VALUE",
        },
    ),
}
WAYS = ("file", "module", "other folder", "cell", "old object")
OLD, NEW = 0.1, 0.3
TINY = {"model": "linear", "budget": {"iterations": 3}, "execution": {"fast_paths": False}}


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    forget()


def forget():
    """As in a new process."""
    for name in list(sys.modules):
        if name.partition(".")[0] in ("knobs", "edited", "cell") or name.startswith("own_"):
            del sys.modules[name]


def write_code(folder, code, place, value):
    top, inside, knob, others = PLACES[place]
    code = f"import dstorm, torch\n{top}\n" + code.replace("IMPORT", inside).replace("KNOB", knob)
    for name, text in (others | {"edited.py": code}).items():
        path = Path(folder, name)
        path.parent.mkdir(parents=True, exist_ok=True)
        text = text.replace("VALUE", str(value))
        if not path.exists() or path.read_text() != text:
            path.write_text(text)
    return Path(folder, "edited.py")


def last_record(family, part, checkpoint=None):
    if isinstance(part, type):
        part = part()
    settings = settings_with(family, part) | {"execution": {"fast_paths": False}}
    history = descend(data=shards(), checkpoint=checkpoint, **settings).history
    return history.drop(columns="seconds").iloc[-1].dropna().tolist()


def from_cell(source):
    cell = sys.modules.setdefault("cell", ModuleType("cell"))
    exec(source, vars(cell))
    return cell.Mine


def test_every_family_that_takes_the_users_code_is_covered():
    importlib.import_module("dstorm.api")
    modules = [module for name, module in sys.modules.items() if name.startswith("dstorm.")]
    found = [value for module in modules for value in vars(module).values()]
    assert {one.name for one in found if isinstance(one, Family) and one.extensible} == {*CODE}


def edits():
    """Every way meets every family and every place. A cell has no other files."""
    for turn, way in enumerate(WAYS):
        places = [place for place in PLACES if way != "cell" or not PLACES[place][3]]
        for number, family in enumerate(CODE):
            yield family, places[(number + 4 + turn) % len(places)], way


@cache
def right_record(family):
    return last_record(family, f"{write_code('right', CODE[family], 'inline', NEW)}:Mine")


@pytest.mark.parametrize(("family", "place", "way"), list(edits()))
def test_after_an_edit_train_gives_the_new_codes_result(family, place, way, tmp_path, caplog):
    def edited_to(value):
        folder = tmp_path / (str(value) if way == "other folder" else "code")
        file = write_code(folder, CODE[family], place, value)
        if way == "cell":
            return from_cell(file.read_text())
        if way in ("file", "other folder"):
            return f"{file}:Mine"
        sys.path.insert(0, str(folder))
        importlib.invalidate_caches()
        return "edited:Mine" if way == "module" else importlib.import_module("edited").Mine

    caplog.set_level(logging.INFO, "dstorm")
    old = last_record(family, edited_to(OLD), "saved")
    if way == "old object":  # Python runs the old code here, which must not pass for the new
        last_record(family, edited_to(NEW), "saved")
        forget()
        for bytecode in tmp_path.rglob("*.pyc"):
            bytecode.unlink()
    new = last_record(family, edited_to(NEW), "saved")
    right = right_record(family)
    assert new == right != old

    caplog.clear()
    forget()
    assert last_record(family, edited_to(NEW), "saved") == right
    assert "resuming" in caplog.text, "the same code still takes its checkpoint"


def test_a_cells_edit_to_a_default_or_a_captured_number_is_seen():
    default = CODE["method"].replace("Method):", "Method):\n    knob: float = VALUE")
    default = default.replace("KNOB", "self.knob")
    inside = CODE["method"].replace("KNOB", "knob").replace("\n", "\n    ")
    captured = f"def make(knob):{inside}return Mine\nMine = make(VALUE)"
    for source in (default, captured):
        source = "import dstorm\n" + source.replace("IMPORT", "pass")
        last_record("method", from_cell(source.replace("VALUE", str(OLD))), "saved")
        new = from_cell(source.replace("VALUE", str(NEW)))
        assert last_record("method", new, "saved") == last_record("method", new)


def test_a_module_that_the_user_imported_is_kept_until_it_is_edited(tmp_path):
    file = write_code(tmp_path, "def Mine(): return KNOB", "helper", OLD)
    sys.path.insert(0, str(tmp_path))
    knobs = importlib.import_module("knobs")
    Path("knobs.py").write_text("knob = 0.25")
    assert plugins.load(f"{file}:Mine", tmp_path)() == 0.25
    knobs = importlib.import_module("knobs")
    knobs.knob = 7
    file.write_text(file.read_text() + "\n")
    assert plugins.load(f"{file}:Mine", tmp_path)() == 7


def test_a_neighbour_comes_before_the_users_other_modules_but_after_libraries(tmp_path):
    write_code("first", "", "helper", OLD)
    sys.path.insert(0, str(tmp_path / "first"))
    importlib.import_module("knobs")
    file = write_code("second", "import colorsys\ndef Mine(): return KNOB", "helper", NEW)
    Path("second/colorsys.py").write_text("raise ValueError")
    assert plugins.load(f"{file}:Mine", tmp_path)() == NEW


def run_study(results="results/small", **experiments):
    experiments = {name: experiment(**TINY | keys) for name, keys in experiments.items()}
    run_to_tables(load_study([write_study(Path(), experiments)]), Path(results))
    curves = dstorm.load_results(results).curves
    return curves.drop(columns="seconds").iloc[-1].dropna().tolist()


@pytest.mark.parametrize(
    ("family", "place"), list(zip([*CODE, "data"], cycle(["helper", "late", "package"])))
)
def test_after_an_edit_a_study_gives_the_new_codes_result(family, place):
    def result(value):
        kind = f"{write_code('.', CODE.get(family, DATA), place, value)}:Mine"
        keys = settings_with(family, {"python": kind} if family == "data" else {"kind": kind})
        keys["methods"] = {"m": keys.pop("method")}
        return run_study(e=SYNTHETIC | keys)

    assert result(OLD) != result(NEW)


READS_FILES = """
import numpy, torch, dstorm
SCALE = float(open("scale.txt").read())

def data():
    rows = numpy.loadtxt("rows.txt")
    return rows[:, :2], SCALE * rows[:, 2]

class Model(dstorm.Model):
    def build(self, shape, outputs):
        return torch.nn.Linear(shape[0], outputs, bias=bool(open("scale.txt").read()))
"""


def write_rows(scale):
    Path("reads.py").write_text(READS_FILES)
    Path("scale.txt").write_text("0.5")
    rows = scale * torch.rand(40, 3, generator=torch.Generator().manual_seed(0))
    Path("rows.txt").write_text("\n".join(" ".join(map(str, row)) for row in rows.tolist()))


def test_a_study_follows_the_files_that_its_data_function_reads():
    def result(scale, results="results/small"):
        write_rows(scale)
        return run_study(results, e={"data": {"python": "reads.py:data"}, "methods": {"m": DSGD}})

    def runs():
        return len([*Path("results").rglob("run.json")])

    old = result(1)
    assert result(2) == result(2, "right") != old
    assert result(1) == old
    assert runs() == 2
    result(2)
    CliRunner().invoke(app, ["clean", "study.yaml", "--remove"], catch_exceptions=False)
    (kept,) = Path("results").rglob("run.json")
    result(2)
    assert [*Path("results").rglob("run.json")] == [kept]


def test_clean_removes_the_experiments_that_left_the_study():
    def clean(*flags):
        return CliRunner().invoke(app, ["clean", "study.yaml", *flags], catch_exceptions=False)

    def shown():
        return set(dstorm.load_results("results/small").runs.experiment)

    tuned = SYNTHETIC | {"methods": {"m": DSGD | {"step": {"grid": [0.01, 0.02]}}}}
    run_study(before=tuned)
    run_study(after=tuned)
    assert "before has left" in clean().stdout
    assert shown() == {"before", "after"}
    clean("--remove")
    assert shown() == {"after"}
    assert not [*Path("results").rglob("before.csv")]
    assert "before" not in Path("results/small/tables/summary.csv").read_text()
    assert "names every stored run" in clean().stdout
    run_study(before=tuned)
    assert "before" in shown()


@pytest.mark.slow
def test_every_target_follows_a_changed_setting_and_dir_moves_only_the_results():
    def run(step, *arguments):
        keys = {"data": {"python": "reads.py:data"}, "model": {"kind": "reads.py:Model"}}
        keys["methods"] = {"m": DSGD | {"step": step}}
        write_study(Path(), {"e": experiment(**TINY | keys)})
        return call(*DSTORM, "run", "study.yaml", "--cores", 1, "--dir", "away", "--", *arguments)

    write_rows(1)
    run(0.1, "tables")
    assert not Path("results").exists()

    page = Path("away/results/small/report.html")
    page.touch()  # as if it had been drawn
    files = ["results/small/report.html", "results/small/curves/e.csv"]
    planned = run(0.2, "tables", *files, "--dry-run")
    for rule in ("train", "gather_e", "tables", "report_page"):
        assert f"rule {rule}:" in planned
    assert "rule prepare_data:" not in planned
    (note,) = Path("away/results/small/runs/read").iterdir()
    assert read_json(note)["files"].keys() == {"rows.txt", "scale.txt"}
