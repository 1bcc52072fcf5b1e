"""From files and settings to arrays, and from a preparation to new rows."""

import json
import subprocess
import sys

import numpy as np
import pytest

from dstorm.base.errors import DstormError, SettingsError
from dstorm.data.data_settings import DataSettings
from dstorm.data.dataset import Dataset
from dstorm.data.fitted import Preparation
from dstorm.data.preparation.prepare import prepare
from dstorm.data.preparation.transform import decode, read_new_rows
from dstorm.data.sources.locate import local_files

GAPS = "x,kind,y\n1,u,a\nNA,v,b\n5,,a\n3,v,b\n9,u,\n"
SORTED = "x,y\n" + "".join(f"{n / 2},{'abc'[n // 40]}\n" for n in range(100))


def column(name, values):
    rows = (f"{value},{place % 3 / 2},{place % 2}\n" for place, value in enumerate(values))
    return f"{name},x,y\n" + "".join(rows)


@pytest.mark.parametrize(
    ("scale", "expected"),
    [
        ("none", [[3, 4], [0, 0]]),
        ("Unit Rows", [[0.6, 0.8], [0, 0]]),
        ("standard", [[-1, 3.9], [-2.5, -0.1]]),
        ({"mean": 1, "std": 2}, [[1, 1.5], [-0.5, -0.5]]),
    ],
)
def test_scaling_is_fitted_on_training_rows(load, scale, expected):
    dataset = load("u,v,y\n3,.1,a\n7,.1,b\n", test="u,v,y\n3,4,a\n0,0,b\n", target="y", scale=scale)
    np.testing.assert_allclose(dataset.test_inputs, expected, rtol=1e-6)


def test_held_out_rows_do_not_reach_the_fit(load):
    content = "x,kind,y\n1,u,a\n3,v,b\n100,w,a\n,u,b\n"
    dataset = load(content, target="y", holdout=2, shuffle=False, scale="standard")
    assert dataset.test_inputs.tolist() == [[98, 0, 0], [0, 1, 0]]
    assert "categories that no training row has ('w')" in dataset.notes[-2]


def test_missing_values_follow_the_policy(load):
    imputed = load(GAPS, target="y")
    assert imputed.train_inputs.tolist() == [[1, 1, 0], [3, 0, 1], [5, 0, 0], [3, 0, 1]]
    assert "'x' (1), 'kind' (1)" in imputed.notes[-1]
    assert "line 6: the target 'y' is missing; dropped" in imputed.notes[0]
    dropped = load(GAPS, target="y", missing="drop", scale="standard")
    assert dropped.train_inputs.tolist() == [[-1, 1, 0], [1, 0, 1]]
    assert any("2 of 4 rows" in note for note in dropped.notes)
    with pytest.raises(DstormError, match="line 3: 'x' is missing"):
        load(GAPS.removesuffix("9,u,\n"), target="y", missing="error")


def test_missing_values_can_be_named(load):
    dataset = load("x,y\n1,NA\n-999.0,EU\n3,EU\n", target="y", missing_values=-999)
    assert (dataset.classes, dataset.train_inputs.ravel().tolist()) == (["EU", "NA"], [1, 2, 3])


def test_labels_that_differ_in_case(load):
    content = "x,y\n1,a\n2,A\n3,A\n4,b\n"
    merged = load(content, target="y")
    assert merged.classes == ["A", "b"]
    assert "'a' = 'A'; `exact_spelling" in merged.notes[0]
    assert load(content, target="y", exact_spelling=True).classes == ["A", "a", "b"]


def test_labels_that_look_like_the_same_number(load):
    content = "x,y\n" + "1,1.1\n2,1.10\n3,2-\n4,-2\n" * 2
    assert load(content, target="y").classes == ["-2", "1.1", "2-"]
    assert load(content, target="y", exact_spelling=True).classes == ["-2", "1.1", "1.10", "2-"]


def test_labels_spelled_otherwise_in_the_test_file(load):
    with pytest.raises(DstormError, match=r"labels '0'.*'-1' instead"):
        load("1 1:1\n-1 1:2\n", test="1 1:1\n0 1:2\n")


@pytest.mark.parametrize(
    ("name", "values", "width", "note"),
    [
        ("patient_id", [90, 17, 3000, 45], 2, "looks like a row id, but is used"),
        ("n", range(1, 31), 2, "looks like a row id, but is used"),
        (
            "n",
            [f"p{n}" for n in range(30)],
            1,
            "left out the column 'n', which looks like a row id",
        ),
        ("day", ["1/2/2024", "3 Jan 2024"], 1, "holds dates"),
        ("gone", ["", ""], 1, "is empty"),
        ("rooms", ["1", "2", "many", "many"], 4, "each category of 'rooms' (3)"),
    ],
)
def test_doubtful_columns_are_reported(load, name, values, width, note):
    dataset = load(column(name, values), target="y")
    assert dataset.train_inputs.shape[1] == width
    assert note in dataset.notes[0]


@pytest.mark.parametrize(
    "values",
    [
        [f"{n} kg" for n in range(30)],
        [*range(15), *["unknown"] * 20],
        [*(n / 7 for n in range(15)), *(f"<{n}" for n in range(20))],
    ],
)
def test_measurements_never_become_categories_unasked(load, values):
    with pytest.raises(DstormError, match="`categorical` or `drop`"):
        load(column("mass", values), target="y")
    declared = load(column("mass", values), target="y", categorical="Mass")
    assert declared.train_inputs.shape[1] == len(set(values)) + 1
    assert load(column("mass", values), target="y", drop="mass").train_inputs.shape[1] == 1


def test_a_file_sorted_by_class_is_held_out_in_proportion(load):
    dataset = load(SORTED, target="y", holdout=0.25)
    assert np.bincount(dataset.test_targets).tolist() == [10, 10, 5]
    both = np.concatenate([dataset.train_inputs, dataset.test_inputs]).ravel()
    assert sorted(both * 2) == list(range(100))
    assert load(SORTED, target="y", holdout=25).digest == dataset.digest
    assert load(SORTED, target="y", holdout=25, split_seed=1).digest != dataset.digest


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"holdout": 20, "shuffle": False}, "sorted by class"),
        ({"holdout": 100}, "too few rows"),
        ({"shape": [2, 2]}, "has 4 values, but a row of train has 1"),
        ({"expect": {"class_counts": [1, 2, 3]}}, r"class_counts is \[80, 80, 40\], not \[1, 2"),
        ({"target": "x"}, "set `task: regression`"),
        ({"task": "regression"}, "set `task: classification`"),
        ({"drop": ["x"]}, "no column that can serve"),
        ({"drop": ["xx"]}, "no column 'xx', which `drop` names"),
    ],
)
def test_settings_that_do_not_fit_the_data(load, settings, message):
    with pytest.raises(DstormError, match=message):
        load(SORTED, **{"target": "y"} | settings)


def test_regression(load):
    dataset = load("x;y\n1;0,5\n2;-3\n", target="y", task="regression")
    assert dataset.train_targets.dtype == np.float32
    assert dataset.train_targets.tolist() == [[0.5], [-3]]
    assert (dataset.classes, dataset.outputs, dataset.summary()["task"]) == ([], 1, "regression")
    assert decode(dataset.preparation, np.array([[0.1], [2]])) == [["0.1"], ["2.0"]]


def test_the_group_column_is_no_feature_and_keeps_small_sites(load):
    content = column("Site", ["s10"] * 20 + ["S2"] * 19 + ["s3"])
    for seed in range(6):
        dataset = load(content, target="y", group="site", holdout=0.7, split_seed=seed)
        assert dataset.group_names == ["S2", "s3", "s10"]
        assert dataset.train_inputs.shape == (len(dataset.groups), 1)
    with pytest.raises(DstormError, match=r"line 3.*belongs to no agent"):
        load(column("site", ["a", "", "b"]), target="y", group="site")


def test_new_rows(load, write, caplog):
    dataset = load(GAPS.replace(",a", ",Très bien"), target="y", scale={"std": 2})
    saved = Preparation.from_json(json.loads(json.dumps(dataset.preparation.to_json())))
    new = write("new", "remark;KIND;x\nhello;V;1,5\n;w;\n")
    assert read_new_rows(saved, new).tolist() == [[0.75, 0, 0.5], [1.5, 0, 0]]
    assert "no training row has ('w')" in caplog.text
    assert read_new_rows(saved, write("new", "4,u\n")).tolist() == [[2, 0.5, 0]]
    assert decode(saved, np.array([[0, 1], [1, 0]])) == [["Très bien"], ["b"]]
    with pytest.raises(DstormError, match=r"lacks the column 'kind'.*did you mean 'kinds'"):
        read_new_rows(saved, write("new", "x,kinds\n1,u\n"))
    with pytest.raises(DstormError, match="upgrade"):
        Preparation.from_json(saved.to_json() | {"format": 99})


@pytest.mark.parametrize(
    ("trained", "new", "expected"),
    [
        ("x,y\n1,a\n2,b\n", "x\n1,5\n2\n", [[1.5], [2]]),
        ("x,y\n1,a\n2,b\n", "7\n8\n", [[7], [8]]),
        ("x,y\nu,a\nv,b\n", "x\nv\nu\n", [[0, 1], [1, 0]]),
        ("x,z,y\n1,2,a\n3,4,b\n", "x,z\n5,\n?,6\n", [[5, 3], [2, 6]]),
        ("1 1:1\n0 2:1\n", "2:5\n1:3 2:4\n", [[0, 5], [3, 4]]),
    ],
)
def test_new_rows_without_labels(load, write, trained, new, expected):
    preparation = load(trained, target="y").preparation
    assert read_new_rows(preparation, write("new", new)).tolist() == expected


@pytest.mark.parametrize(
    ("name", "shape", "classes"),
    [
        ("digits", (1438, 64), list("0123456789")),
        ("breast_cancer", (455, 30), ["benign", "malignant"]),
    ],
)
def test_builtin_data_is_saved_and_mapped(tmp_path, name, shape, classes):
    dataset = prepare(DataSettings(builtin=name), tmp_path)
    dataset.save(tmp_path)
    opened = Dataset.open(tmp_path)
    assert isinstance(opened.train_inputs, np.memmap) and opened.train_inputs.flags.c_contiguous
    assert (opened.train_inputs.shape, opened.classes, opened.notes) == (shape, classes, [])
    assert opened.summary() == dataset.summary()
    np.testing.assert_array_equal(opened.test_inputs, dataset.test_inputs)
    (tmp_path / "test_inputs.npy").write_bytes(b"\x93NUMPY")
    with pytest.raises(DstormError, match="damaged"):
        Dataset.open(tmp_path)


def test_files_are_looked_up_beside_the_study_first(tmp_path, write, monkeypatch):
    (tmp_path / "shared").mkdir()
    monkeypatch.setenv("DSTORM_DATA", str(tmp_path / "shared"))
    write("shared/a.csv", "")
    expected = {"train": write("a.csv", ""), "test": write("shared/table.csv", "")}
    assert local_files(DataSettings(train="a.csv", test="table.csv"), tmp_path) == expected
    assert local_files(DataSettings(openml=1, train="absent"), tmp_path) == {}
    with pytest.raises(DstormError, match=r"shared \(DSTORM_DATA\); did you mean 'table.csv'"):
        local_files(DataSettings(train="Table.CSV2"), tmp_path)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, "needs a source"),
        ({"builtin": "digits", "train": "a"}, "cannot be combined"),
        ({"train": "a", "format": "idx"}, "train_labels"),
        ({"train": "a", "test": "b", "holdout": 0.5}, "no effect"),
        ({"train": "a", "test": "b", "openml": 1}, "the same split"),
        ({"train": "a", "holdout": 2.5}, "whole number"),
        ({"train": "a", "encoding": "klingon"}, "unknown encoding"),
        ({"train": "a", "delimiter": "::"}, "one character"),
    ],
)
def test_inconsistent_settings(given, message):
    with pytest.raises(SettingsError, match=message):
        DataSettings.parse(given)


def test_planning_a_study_imports_nothing_heavy():
    code = "import sys, dstorm.data.sources.locate, dstorm.data.partitions; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"torch", "pandas", "pyarrow", "sklearn", "openml"} & set(loaded.stdout.split())


def test_real_a9a(real_data):
    given = {"train": "a9a", "test": "a9a.t", "scale": "unit_rows"}
    dataset = prepare(DataSettings.parse(given), real_data)
    assert (dataset.train_inputs.shape, dataset.test_inputs.shape) == ((32561, 123), (16281, 123))
    assert (dataset.train_targets.sum(), dataset.test_targets.sum()) == (7841, 3846)
    assert dataset.digest == "80b663d718ac6b6f"


def test_real_mnist(real_data):
    given = {"scale": {"mean": 33.3285, "std": 78.5655}, "shape": [1, 28, 28]}
    for key, stem in (("train", "train"), ("test", "t10k")):
        given[key] = f"{stem}-images-idx3-ubyte.gz"
        given[f"{key}_labels"] = f"{stem}-labels-idx1-ubyte.gz"
    dataset = prepare(DataSettings.parse(given), real_data)
    assert dataset.train_targets[:5].tolist() == [5, 0, 4, 1, 9]
    assert dataset.train_inputs.std() == pytest.approx(1, abs=1e-3)
    assert dataset.digest == "811342e5f7b22505"
