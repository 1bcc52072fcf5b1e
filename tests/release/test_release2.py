"""What only the second release pins. test_every_release.py has that release's other tests."""

import ast
import json
import shutil

import pytest
from release import surface
from release.releases import RELEASE2, assert_alike, assert_takes_the_same_calls, command
from support import DSTORM, call, metrics

import dstorm

INTERFACE = RELEASE2.interface
VALUES = RELEASE2.read_json("values.json")
SHIPPED_JOBS = RELEASE2.read_json("shipped_jobs.json")

# A built-in model's start is drawn in float32, whose last digit depends on the processor.
DRAWN_START = 1e-5
LOOSER_TOLERANCES = {"data_forms": DRAWN_START, "models": DRAWN_START, "solved_optimum": 1e-7}

# The tests that read the program's output share a worker, so that the program runs once.
ONE_WORKER = pytest.mark.xdist_group("release2 program")


@pytest.fixture
def release():
    return RELEASE2


@pytest.fixture(scope="module")
def printed(tmp_path_factory, python):
    """What the program prints in a fresh copy of its folder."""
    home = RELEASE2.unpack(tmp_path_factory.mktemp("program"))
    output = call(*python, "program.py", cwd=home)
    return json.loads(output.splitlines()[-1])


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """The finished study, loaded."""
    home = RELEASE2.unpack(tmp_path_factory.mktemp("results"))
    return dstorm.load_results(home / "results/release2")


def program_nodes(kind):
    """The syntax nodes of this kind in the program and in its classes."""
    nodes = []
    for file in ("program.py", "own.py"):
        tree = ast.parse((RELEASE2.folder / file).read_text("utf-8"))
        nodes += [node for node in ast.walk(tree) if isinstance(node, kind)]
    return nodes


def program_members():
    """Each `owner.name` that the program reads, and each that a subclass of its own defines."""
    members = {ast.unparse(node) for node in program_nodes(ast.Attribute)}
    for cls in program_nodes(ast.ClassDef):
        base = ast.unparse(cls.bases[0]).removeprefix("dstorm.")
        for node in ast.walk(cls):
            if isinstance(node, ast.FunctionDef):
                members.add(f"{base}.{node.name}")
            elif isinstance(node, ast.AnnAssign):
                members.add(f"{base}.{ast.unparse(node.target)}")
            elif isinstance(node, ast.Attribute) and ast.unparse(node.value) == "self":
                members.add(f"{base}.{node.attr}")
    return members


def test_the_program_uses_every_public_name():
    names = {f"dstorm.{name}" for name in INTERFACE["arguments"]}
    assert names - program_members() == set()


def test_the_program_uses_every_method_and_attribute_of_the_public_classes():
    # The program calls a Problem `problem`, a Network `network`, and a Result `result`.
    used = {member.lower() for member in program_members()}
    offered = {member.lower() for member in [*INTERFACE["methods"], *INTERFACE["attributes"]]}
    assert offered - used == set()


def test_the_program_gives_every_argument_of_train():
    given = set()
    for node in program_nodes(ast.Call):
        if ast.unparse(node.func) == "dstorm.train":
            given |= {keyword.arg for keyword in node.keywords}
    assert {name for name, _, _ in INTERFACE["arguments"]["train"]} - given == set()


def test_the_program_imports_no_module_behind_the_public_names():
    modules = [node.name for node in program_nodes(ast.alias)]
    modules += [node.module for node in program_nodes(ast.ImportFrom)]
    assert [name for name in modules if name.startswith("dstorm.")] == []


@ONE_WORKER
@pytest.mark.slow
@pytest.mark.parametrize("part", VALUES)
def test_the_program_gives_the_same_values(part, printed):
    rtol = LOOSER_TOLERANCES.get(part, 1e-9)
    assert_alike(printed["values"][part], VALUES[part], part, rtol)


@ONE_WORKER
@pytest.mark.slow
def test_the_program_resumes_every_checkpoint(printed):
    # The stored values are those of unbroken runs, so a run that started afresh gives them too.
    assert printed["resumed from"]["half_way"] == [11]
    assert printed["resumed from"]["longer_budgets"] == [4] * len(VALUES["longer_budgets"])


def test_the_methods_of_public_classes_keep_their_arguments(results):
    for name, then in INTERFACE["methods"].items():
        assert_takes_the_same_calls(surface.method_arguments(name, results), then, name)


def test_the_outputs_keep_their_columns_in_order(results):
    now = surface.columns(results)
    for name, then in INTERFACE["columns"].items():
        assert [column for column in now[name] if column in then] == then, name


@pytest.mark.slow
@pytest.mark.parametrize("name", SHIPPED_JOBS)
def test_a_study_as_it_was_shipped_keeps_the_identities_of_its_jobs(
    name, tmp_path, monkeypatch, stand_in_starts
):
    monkeypatch.chdir(tmp_path)
    assert surface.run_digests(RELEASE2.folder / f"shipped/{name}.yaml") == SHIPPED_JOBS[name]


def test_the_finished_study_is_done_and_has_nothing_to_clean(home):
    assert command("status", "study.yaml").splitlines()[-1] == "28 runs: 28 done"
    assert "names every stored run" in command("clean", "study.yaml")


@pytest.mark.slow
def test_tuning_and_training_afresh_give_the_stored_run(home, python):
    shutil.move("results", "stored")
    (stored,) = home.glob("stored/release2/runs/train/built-in*agents-4*/DSGT/seed1-*")
    flags = ["--experiment", "built-in (graph.agents=4)", "--method", "DSGT", "--seed", 1]
    call(*python, *DSTORM, "train", "study.yaml", *flags, "--out", "again")
    assert_alike(
        metrics("again").to_dict("list"), metrics(stored).to_dict("list"), rtol=DRAWN_START
    )
