import re
import tomllib

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from support import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = PROJECT["optional-dependencies"]


@pytest.mark.parametrize("name", ["cpu", "cuda"])
def test_conda_environments_keep_step_with_pyproject(name):
    wanted = [*PROJECT["dependencies"], *EXTRAS["mpi"], *EXTRAS["slurm"]]
    expected = {re.sub(r"^torch(.*)", rf"pytorch \1 {name}*", line) for line in wanted}
    expected = {line.replace("matplotlib", "matplotlib-base") for line in expected}
    expected |= {f"python{PROJECT['requires-python']}", "pip", "mpich"}
    environment = yaml.safe_load((ROOT / f"envs/{name}.yaml").read_text())
    *from_conda, from_pip = environment["dependencies"]
    assert {*from_conda, *from_pip["pip"]} == expected
    assert environment["channels"] == ["conda-forge"]


def test_every_requirement_has_an_exact_pin_within_its_range():
    lines = [line for line in (ROOT / "envs/pins.txt").read_text().splitlines() if line[0] != "#"]
    assert all(re.fullmatch(r"[\w.-]+==[\w.]+", line) for line in lines)
    pins = {canonicalize_name(line.split("==")[0]): line.split("==")[1] for line in lines}
    for line in [*PROJECT["dependencies"], *(one for extra in EXTRAS.values() for one in extra)]:
        requirement = Requirement(line)
        if requirement.name == PROJECT["name"]:
            assert requirement.extras <= set(EXTRAS)
        else:
            assert pins[canonicalize_name(requirement.name)] in requirement.specifier


def test_each_folder_has_its_tests():
    for folder in (ROOT / "src/dstorm").glob("*/__init__.py"):
        assert list((ROOT / "tests" / folder.parent.name).rglob("test_*.py")), folder
