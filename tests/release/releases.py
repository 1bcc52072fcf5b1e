"""The releases that dstorm stays compatible with, and what their tests share."""

import json
import shutil
import tarfile
from dataclasses import dataclass

import numpy as np
import pandas as pd
from support import ROOT
from typer.testing import CliRunner

from dstorm.cli import app


@dataclass(frozen=True)
class Release:
    """A folder of tests/fixtures/, whose README says what its files are."""

    name: str
    """Of the folder, and of its finished study."""
    check_says: str
    """A line of `dstorm check` for that study."""

    @property
    def folder(self):
        return ROOT / "tests/fixtures" / self.name

    def read_json(self, file):
        return json.loads((self.folder / file).read_text("utf-8"))

    @property
    def interface(self):
        return self.read_json("interface.json")

    def unpack(self, parent):
        """Make a user's folder in `parent`, as this release left it, and return its path."""
        home = shutil.copytree(self.folder, parent / "home")
        for path in home.glob("*.tar.gz"):
            with tarfile.open(path) as archive:
                archive.extraction_filter = getattr(tarfile, "data_filter", None)
                archive.extractall(home)
        return home


RELEASE1 = Release("release1", "DSGT: 2 runs, after tuning 2 candidates; 2 done")
RELEASE2 = Release("release2", "DSGT: 2 runs, after tuning 3 candidates; 2 done")
RELEASES = [RELEASE1, RELEASE2]


def own_run(home):
    """The folder of the finished study's run of the user's own method."""
    (run,) = home.glob("results/*/runs/train/own/Mine/*")
    return run


def command(*words):
    """What `dstorm` prints for these words. It runs in this process, and must succeed."""
    done = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


def assert_alike(now, then, path="", rtol=1e-9):
    """Numbers agree to rounding, and all else exactly. Later versions may add keys and columns."""
    if isinstance(then, dict):
        for key in then:
            assert key in now, f"{path}/{key}"
            assert_alike(now[key], then[key], f"{path}/{key}", rtol)
    elif is_numeric(then):
        assert np.shape(now) == np.shape(then), path
        np.testing.assert_allclose(now, then, rtol=rtol, atol=1e-13, err_msg=path)
    elif isinstance(then, list):
        assert len(now) == len(then), path
        for index, item in enumerate(then):
            assert_alike(now[index], item, f"{path}/{index}", rtol)
    else:
        assert now == then, path


def is_numeric(value):
    """Whether this is a number, or a list of nothing but numbers."""
    items = value if isinstance(value, list) else [value]
    return all(type(item) in (int, float) for item in items)


def read_all(paths):
    """Each of these CSV files as a DataFrame, by its path."""
    return {path: pd.read_csv(path) for path in paths}


def assert_written_again(frames):
    """Each file holds the frame that was read from it before. It may have gained columns."""
    for path, then in frames.items():
        now = pd.read_csv(path)
        earlier_columns = [column for column in now if column in then]
        pd.testing.assert_frame_equal(now[earlier_columns], then, obj=str(path))


def assert_takes_the_same_calls(now, then, name):
    """Every call that fitted the parameters `then` fits those `now`, and means the same."""
    assert all(parameter in now for parameter in then), name
    positional = [parameter for parameter in then if parameter[1] != "KEYWORD_ONLY"]
    assert now[: len(positional)] == positional, name
    added = [parameter for parameter in now if parameter not in then]
    assert all(default != "_empty" for _, _, default in added), f"{name}: new and required"
