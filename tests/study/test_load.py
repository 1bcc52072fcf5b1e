import json

import jsonschema
import pytest
from support import ROOT, experiment, write_study

from dstorm.base.errors import Faults, SettingsError
from dstorm.jobs.shipped import shipped_studies
from dstorm.methods import METHODS
from dstorm.study.document import read_document
from dstorm.study.listing import json_schema, listing
from dstorm.study.load import load_study
from dstorm.study.schema import FAMILIES

STUDIES = [*shipped_studies().values(), ROOT / "src/dstorm/study/starter.yaml"]


@pytest.fixture(scope="module")
def validator():
    """Of the current schema, which is itself checked once."""
    schema = json_schema()
    jsonschema.Draft202012Validator.check_schema(schema)
    return jsonschema.Draft202012Validator(schema)


def faults_of(folder, top=None, **changes):
    with pytest.raises(SettingsError) as caught:
        file = load_study([write_study(folder, {"e": experiment(**changes)}, **top or {})])
        file.check_against_data(["e"])
    return {path.removeprefix("experiments.e."): text for path, text in caught.value.faults}


def test_all_faults_come_at_once_each_with_its_path(tmp_path):
    faults = faults_of(
        tmp_path,
        {"seed": 3, "execution": {"ranks": 5}},
        model={"kind": "mpl"},
        regularizer={"kind": "l1", "strength": -1},
        record_every=True,
        window={"iterations": [20, 31]},
        methods={
            "typo": {"kind": "dsgt", "stepp": 1},
            "grid": {"kind": "dsgt", "step": {"grid": [1, "fast"]}},
            "large": {"kind": "dsgt", "step": 1, "batch": 500},
            "rounds": {"kind": "dsgt", "step": 1, "rounds": "many"},
        },
    )
    expected = {
        "seed": "unknown key; did you mean 'seeds'?",
        "model.kind": "unknown model 'mpl'; did you mean 'mlp'?",
        "regularizer.strength": "greater than or equal to 0",
        "record_every": "cannot be true",
        "window.iterations": "ends at 31, beyond the budget, which reaches 30 iterations",
        "execution.ranks": "5 ranks for 4 agents",
        "methods.typo.stepp": "did you mean 'step'?",
        "methods.typo.step": "is required",
        "methods.grid.step": "should be a valid number, but is 'fast'",
        "methods.large.batch": "a batch of 500 is larger than the smallest shard",
        "methods.rounds.rounds": "should be a valid integer or 'auto', but is 'many'",
    }
    assert faults.keys() == expected.keys()
    for path, text in expected.items():
        assert text in faults[path]


def method(**settings):
    return {"methods": {"m": {"kind": "deepstorm", "batch": 8, "step": 1} | settings}}


@pytest.mark.parametrize(
    ("changes", "path", "text"),
    [
        ({"window": {"passes": [2, 9]}}, "window (for storm)", "reaches at most 2.1"),
        (
            {"window": {"iterations": [9, 99]}, "budget": {"passes": 1}},
            "window (for storm)",
            "reaches at most 15 iterations",
        ),
        ({"window": {"passes": [2, 1]}}, "window.passes", "from ≤ to"),
        ({"budget": {}}, "budget", "either iterations or passes"),
        ({"budget": 100}, "budget", "should be a mapping"),
        ({"seeds": [1, 1]}, "seeds", "listed twice"),
        ({"seeds": 0}, "seeds", "greater than or equal to 1"),
        ({"methods": {}}, "methods", "not empty"),
        ({"methods": None}, "methods", "empty"),
        ({"graph": {"kind": "ring", "agents": 10**9}}, "graph.agents", "4096"),
        ({"model": {"kind": "lenet"}}, "model", "needs images"),
        ({"model": {"kind": "gone.py:Net"}}, "model.kind", "gone.py: No such file"),
        ({"data": {"train": "gone.csv", "target": "y"}}, "data", "gone.csv"),
        ({"tuning": {"budget": {"pases": 1}}}, "tuning.budget.pases", "did you mean 'passes'?"),
        ({"report": {"baseline": "strom"}}, "report.baseline", "did you mean 'storm'?"),
        (method(step=[1, 2]), "methods.m.step", "{grid: [1, 2]}"),
        (method(step={"grid": []}), "methods.m.step", "a grid is written"),
        (method(kind={"grid": ["dsgt"]}), "methods.m.kind", "cannot be tuned"),
        (method(lipschitz=1), "methods.m.lipschitz", "has no effect"),
        (
            method(**{key: {"grid": list(range(1, 99))} for key in ("step", "batch", "k0")}),
            "methods.m",
            "941,192 candidates, and the limit is 1,000",
        ),
    ],
)
def test_each_fault_is_explained(tmp_path, changes, path, text):
    faults = faults_of(tmp_path, **changes)
    assert list(faults) == [path]
    assert text in faults[path]


@pytest.mark.parametrize(
    ("code", "text"),
    [
        ("x = 1\nimport not_installed", "own.py, line 2: ModuleNotFoundError"),
        ("class Mine(:", "SyntaxError"),
        ("class Mien: pass", "has no class or function 'Mine'; did you mean 'Mien'?"),
        ("class Mine: pass", "must be a subclass of dstorm.Method"),
        ("import dstorm\nclass Mine(dstorm.Method): pass", "must define init and update"),
    ],
)
def test_faults_in_the_users_code_are_explained(tmp_path, code, text):
    (tmp_path / "own.py").write_text(code)
    assert text in faults_of(tmp_path, methods={"m": "own.py:Mine"})["methods.m.kind"]


def test_sites_must_be_the_nodes_of_a_named_graph(tmp_path):
    rows = [f"{site},{i % 7},{i % 2}" for i in range(40) for site in ("Oslo", "Bern", "Rome")]
    (tmp_path / "table.csv").write_text("\n".join(["site,x,y", *rows]))
    (tmp_path / "links.csv").write_text("oslo,bern\nbern,riga\n")
    faults = faults_of(
        tmp_path,
        data={"train": "table.csv", "target": "y"},
        partition={"kind": "column", "column": "site"},
        graph={"kind": "edges", "file": "links.csv"},
    )
    assert "the site 'Rome' would become the graph's node 'riga'" in faults["partition"]


def test_letter_case_and_number_spelling_do_not_matter(tmp_path):
    def resolved(**changes):
        path = write_study(tmp_path, {"e": experiment(**changes)})
        return load_study([path]).selected["e"].resolved()

    plain = resolved(**method(estimator="v1-sg", step=0.001), start="independent")
    typed = resolved(
        **method(kind="DeepSTORM", estimator="V1_SG", step="1e-3"),
        start="Independent",
        graph={"kind": "RING", "agents": "4"},
    )
    assert typed == plain


def test_an_experiment_inherits_key_by_key(tmp_path):
    experiments = {"a": experiment(), "b": experiment(seeds=[7], execution={"ranks": 1})}
    path = write_study(tmp_path, experiments, seeds=2, execution={"ranks": 2, "device": "cpu"})
    a, b = load_study([path]).selected.values()
    assert (a.seed_list(), a.execution.ranks, a.execution.device) == ([0, 1], 2, "cpu")
    assert (b.seed_list(), b.execution.ranks, b.execution.device) == ([7], 1, "cpu")
    with pytest.raises(SettingsError, match="only: there is no experiment 'c'"):
        load_study([path], only=["c"])


@pytest.mark.parametrize("path", STUDIES, ids=lambda path: path.stem)
@pytest.mark.slow
def test_shipped_studies_are_valid_and_meet_the_schema(path, stand_in_starts, validator):
    assert load_study([path]).selected
    validator.validate(read_document(path, Faults()))


@pytest.mark.slow
def test_the_published_schema_is_current_and_catches_mistakes(validator):
    published = json.loads((ROOT / "config/study.schema.json").read_text("utf-8"))
    assert published == validator.schema, "run: dstorm list --schema > config/study.schema.json"
    for changes in (method(stepp=1), method(step={"grid": ["fast"]}), {"model": {"kind": "mpl"}}):
        with pytest.raises(jsonschema.ValidationError):
            validator.validate({"experiments": {"e": experiment(**changes)}})


@pytest.mark.slow
def test_every_parameter_is_listed_with_its_meaning():
    for family in (METHODS, *FAMILIES.values()):
        for kind, declared in family.kinds.items():
            assert f"\n{kind}: " in listing(family.name)
            parameters = declared.model_json_schema()["properties"].values()
            assert all(parameter["description"] for parameter in parameters), kind
    assert "estimator = v2 [v2 | v1-sg | v1-svrg]: ṽ" in listing("DeepStorm")


@pytest.mark.parametrize("width", [60, 80])
def test_the_overview_has_one_line_for_each_kind_and_fits_the_terminal(monkeypatch, width):
    monkeypatch.setenv("COLUMNS", str(width))
    *lines, hint = listing(None).splitlines()
    methods = lines[1 : lines.index("")]
    assert [line.split()[0] for line in methods] == list(METHODS.kinds)
    assert max(map(len, lines)) <= width
    assert "dstorm list NAME" in hint


def test_a_family_describes_a_shared_parameter_once_and_a_kind_describes_all_its_own():
    assert listing("methods").count("- loss_scale = 1.0:") == 1
    assert listing("methods").count(" loss_scale,") == len(METHODS.kinds)
    assert "- loss_scale = 1.0:" in listing("dsgt")
