"""The setting `expect`, which refuses other data than it describes."""

import zlib

import numpy as np
import pytest
from scipy.sparse import csr_array
from support import ROOT

from dstorm.base.errors import DstormError
from dstorm.data.data_settings import DataSettings
from dstorm.data.preparation.expectations import _moments
from dstorm.data.preparation.prepare import prepare
from dstorm.study.load import load_study

ROWS = [(0, "a"), (2, "b"), (2, "b"), (0, "a"), (5, "a"), (7, "a")]
SIZES = {"train_rows": 4, "test_rows": 2, "class_counts": [4, 2]}
FACTS = {"train_class_counts": [2, 2], "test_class_counts": [2, 0], "mean": 1, "std": 1.0005}
FACTS["label_order"] = zlib.crc32(np.array([0, 1, 1, 0, 0, 0], "<f4").tobytes())


def settings(expect):
    given = {"train": "t.csv", "target": "y", "holdout": 2, "shuffle": False}
    return DataSettings.parse(given | {"expect": expect})


@pytest.mark.parametrize(
    ("rows", "fault"),
    [
        (ROWS[::-1], r"train_class_counts is \[3, 1\], not \[2, 2\].*same order"),
        ([ROWS[1], ROWS[0], *ROWS[2:]], r"describes: label_order is \d+, not \d+\. .*same order$"),
        ([(x / 2, y) for x, y in ROWS], "describes: mean is 0.5, not 1.0; std is 0.5.*same scale$"),
        ([(x + 0.01, y) for x, y in ROWS], r"describes: mean is 1\.0\d+, not 1\.0\. "),
    ],
)
def test_a_copy_in_another_order_or_on_another_scale_is_refused(write, tmp_path, rows, fault):
    def read(rows, expect):
        write("t.csv", "x,y\n" + "".join(f"{x},{y}\n" for x, y in rows))
        return prepare(settings(expect), tmp_path)

    assert read(ROWS, SIZES | FACTS).classes == read(rows, SIZES).classes
    with pytest.raises(DstormError, match=fault):
        read(rows, SIZES | FACTS)


def test_the_zeros_of_a_sparse_matrix_count():
    dense = np.array([[0, 3, 0], [1, 0, 0]], np.float32)
    assert _moments(csr_array(dense)) == pytest.approx({"mean": dense.mean(), "std": dense.std()})


def test_more_facts_run_nothing_again():
    assert settings(SIZES | FACTS).identity() == settings(SIZES).identity()
    assert settings(SIZES).identity()["expect"] == SIZES
    assert settings(FACTS).identity() == settings(None).identity()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a9a", "mnist"])
def test_the_real_sets_are_what_the_paper_study_expects(real_data, name):
    data = load_study([ROOT / "config/paper.yaml"]).study.experiments[name].data
    assert all(value is not None for _, value in data.expect)
    assert prepare(data, real_data).class_counts() == data.expect.train_class_counts
