"""Every format gives the same arrays, and names its faults."""

import gzip
import io
import struct

import numpy as np
import pandas as pd
import pytest

from dstorm.base.errors import DstormError
from dstorm.data.preparation.transform import read_new_rows

X = np.array([[0.5, 0, 3], [0, -2, 0], [1, 0, 0.25]])
Y = np.array([2, 1, 2])
HEADER = "@RELATION r\n" + "".join(f"@attribute\t'x {n}' REAL\n" for n in (1, 2, 3))


def npz(**arrays):
    file = io.BytesIO()
    np.savez_compressed(file, **arrays)
    return file.getvalue()


def idx(array, code=0x08, dtype="u1"):
    head = struct.pack(f">HBB{array.ndim}I", 0, code, array.ndim, *array.shape)
    return head + array.astype(dtype).tobytes()


FILES = {
    "csv": "x 1,x 2,x 3,y\n.5,0,3,2\n0,-2,0,1\n1,0,.25,2\n",
    "libsvm": "# about\n2 1:.5 3:3\n1 2:-2 # why\n\n2.0\t3:.25 1:1\n",
    "libsvm from 0": "2 0:.5 2:3\n1 1:-2\n2 0:1 2:.25\n",
    "arff": HEADER + "@attribute y {2,1}\n@data\n.5, 0, 3, 2\n% why\n0,-2,0,1\n1,0,.25,2\n",
    "sparse arff": HEADER + "@attribute y {2,1}\n@data\n{0 .5,2 3}\n{1 -2, 3 1}\n1,0,.25,'2'\n",
    "npz": npz(X=X, y=Y),
    "parquet": pd.DataFrame(X, [7, 3, 5], ["x 1", "x 2", "x 3"]).assign(y=Y).to_parquet(),
}


@pytest.mark.parametrize("kind", FILES)
def test_every_format_gives_the_same_arrays_and_reads_the_others(load, write, kind):
    dataset = load(FILES[kind], target="y")
    assert dataset.train_inputs.tolist() == dataset.test_inputs.tolist() == X.tolist()
    assert (dataset.classes, dataset.train_targets.tolist()) == (["1", "2"], [1, 0, 1])
    for other in FILES:
        if not (kind.startswith("libsvm") and other.startswith("libsvm") and kind != other):
            content = FILES[other] if isinstance(FILES[other], bytes) else FILES[other].encode()
            new = write("new.gz", gzip.compress(content))
            assert read_new_rows(dataset.preparation, new).tolist() == X.tolist(), other


@pytest.mark.parametrize("labels", [("-1", "+1"), ("0", "1"), ("1", "2"), ("9", "10")])
def test_libsvm_labels_and_a_test_file_without_the_last_feature(load, labels):
    low, high = labels
    dataset = load(f"{high} 1:1 3:2\n{low}\n", test=f"{float(high)} 2:5\n{low} 1:1\n")
    assert dataset.classes == [low, high]
    assert dataset.train_targets.tolist() == dataset.test_targets.tolist() == [1, 0]
    assert dataset.test_inputs.tolist() == [[0, 5, 0], [1, 0, 0]]


def test_a_libsvm_feature_that_training_lacks(load):
    files = {"content": "1 1:1\n0 2:1\n", "test": "1 3:7\n0 1:1\n"}
    assert "ignored the features 3" in load(**files).notes[0]
    assert load(**files, shape=3).test_inputs.tolist() == [[0, 0, 7], [1, 0, 0]]


@pytest.mark.parametrize(("code", "dtype"), [(0x08, "u1"), (0x0B, ">i2"), (0x0D, ">f4")])
def test_idx(load, write, code, dtype):
    images = np.arange(18).reshape(3, 2, 3)
    write("labels", gzip.compress(idx(Y)))
    labels = {"train_labels": "labels", "test_labels": "labels"}
    dataset = load(idx(images, code, dtype), **labels)
    assert dataset.train_inputs.tolist() == images.tolist()
    assert dataset.test_targets.tolist() == [1, 0, 1]
    with pytest.raises(DstormError, match="2 samples but 3 labels"):
        load(idx(images[:2]), **labels)
    with pytest.raises(DstormError, match="cut off"):
        load(idx(images)[:-1], **labels)


def test_one_npz_with_both_parts_text_labels_and_sites(load):
    names = np.array(["b", "a", "b"])
    content = npz(x_train=X, y_train=names, site_train=Y, x_test=X[:2] + 1, y_test=names[:2])
    dataset = load(content, group="site")
    assert dataset.train_inputs.tolist() == X.tolist()
    assert dataset.test_inputs.tolist() == (X[:2] + 1).tolist()
    assert (dataset.classes, dataset.groups.tolist()) == (["a", "b"], [1, 0, 1])


def test_parquet_types(load):
    frame = pd.DataFrame(
        {
            "count": pd.array([1, None, 5], "Int64"),
            "code": pd.Categorical(["7", "3", "7"]),
            "day": pd.to_datetime(["2024-01-01", "2024-02-01", "2024-03-01"]),
            "list": [[1], [2], []],
            "y": [True, False, True],
        }
    )
    dataset = load(frame.to_parquet(), target="y")
    assert dataset.train_inputs.tolist() == [[1, 0, 1], [3, 1, 0], [5, 0, 1]]
    assert dataset.classes == ["False", "True"]
    assert all(f"left out the column '{name}'" in str(dataset.notes) for name in ("day", "list"))


def test_arff_declarations(load):
    dataset = load(
        "@relation r\n@attribute code {3, 7}\n@attribute flag {0,1}\n"
        "@attribute at date 'yyyy-MM-dd'\n@attribute class {'it\\'s, so', no}\n@data\n"
        "7,1,2024-01-01,'it\\'s, so'\n?,0,2024-01-02,NO\n3,0,2024-01-03,no\n"
    )
    assert dataset.train_inputs.tolist() == [[0, 1, 1], [0, 0, 0], [1, 0, 0]]
    assert dataset.classes[0] == "it's, so"
    assert dataset.train_targets.tolist() == [0, 1, 1]


FAULTS = {
    "line 3: '2:x' is not `index:value`": "1 1:1\n0 1:1\n1 1:1 2:x\n0 1:1\n",
    "line 2: an index occurs twice": "1 1:1\n0 1:1 1:2\n",
    "line 2 has no label": "1 1:1\n1:2\n",
    "line 1: '1,2' is not one LIBSVM label": "1,2 1:1 2:1\n1 1:1 2:1\n",
    "line 2: '1:0,5' is not": "1 1:1\n0 1:0,5\n",
    "2,000,000,000 features; the limit": "1 1:1\n0 2000000000:1\n",
    "line 8 is not a row of 4": FILES["arff"].replace("% why", "1,2"),
    "line 8 is not a row of 4 ARFF": FILES["arff"].replace("% why", "{9 1}"),
    "line 8: '5' is not among": FILES["arff"].replace("% why", "1,1,1,5"),
    "no `@data`": HEADER,
    "line 5: expected `@attribute": HEADER + "@attribute bag relational\n",
    "Python objects": npz(X=X, y=np.array([1, "a", None])),
    "call the samples X": npz(a=X, b=X, y=Y),
    "argmax": npz(X=X, y=np.eye(2)[np.arange(len(X)) % 2]),
    "damaged": FILES["parquet"][:-20],
    "`train_labels`": idx(X.clip(0)),
    "set `target`": FILES["csv"],
}


@pytest.mark.parametrize("message", FAULTS)
def test_faults_are_named(load, message):
    with pytest.raises(DstormError, match=message):
        load(FAULTS[message])


def test_a_file_in_another_format_than_declared(load):
    with pytest.raises(DstormError, match="npz format, but `format` is csv"):
        load(FILES["npz"], format="csv")
    with pytest.raises(DstormError, match="not in the parquet format"):
        load(FILES["csv"], format="parquet")
