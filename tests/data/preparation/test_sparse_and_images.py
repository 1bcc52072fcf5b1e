"""Sparse rows and images, from the file to a prediction."""

import shutil
import tarfile
import tracemalloc

import numpy as np
import pytest
import torch
from PIL import Image

import dstorm
from dstorm.base.errors import DstormError
from dstorm.base.io.files import file_digest
from dstorm.data.data_settings import DataSettings
from dstorm.data.dataset import Dataset
from dstorm.data.partitions import PARTITIONS, split
from dstorm.data.preparation.prepare import prepare
from dstorm.data.preparation.transform import read_new_rows
from dstorm.problem.models import MODELS, build_module
from dstorm.training.inputs.prepared import dense_inputs, read_shards
from dstorm.training.storage import saved_model

WIDTH = 1200
RNG = np.random.default_rng(0)
MATRIX = np.where(RNG.random((12, WIDTH)) < 0.01, RNG.integers(1, 99, (12, WIDTH)) / 7, 0)
MATRIX[0, -1], MATRIX[1, 4], MATRIX[2:4, 4] = 1, np.nan, 3
LABELS = np.arange(12) % 2


def entries(row, form, first):
    return [form.format(at + first, row[at]) for at in np.flatnonzero(row)]


def libsvm(matrix):
    rows = zip(matrix, LABELS, strict=False)
    return "".join(" ".join([str(y), *entries(row, "{}:{}", 1)]) + "\n" for row, y in rows)


def arff(matrix):
    header = "".join(f"@attribute w{n} real\n" for n in range(WIDTH)) + "@attribute c {0,1}\n"
    rows = (
        ",".join([*entries(row, "{} {}", 0), *[f"{WIDTH} 1"] * y]).replace("nan", "?")
        for row, y in zip(matrix, LABELS, strict=False)
    )
    return f"@relation r\n{header}@data\n" + "".join(f"{{{row}}}\n" for row in rows)


@pytest.mark.parametrize("form", [libsvm, arff])
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"scale": "unit_rows", "holdout": 3},
        {"scale": {"std": 3}, "missing": "drop"},
        {"holdout": 0, "dtype": "float64", "drop": 0},
    ],
)
@pytest.mark.slow
def test_sparse_data_has_the_values_and_the_digest_of_dense(
    load, write, tmp_path, monkeypatch, form, settings
):
    if "drop" in settings:
        settings = settings | {"drop": "w7" if form is arff else "8"}
    kept = load(form(MATRIX), **settings)
    kept.save(tmp_path / "stored")
    opened = Dataset.open(tmp_path / "stored")
    new = [write(f"new{at}", one(MATRIX[2:5])) for at, one in enumerate((libsvm, arff))]
    new = new[: 1 if "drop" in settings and form is libsvm else 2]
    found = [read_new_rows(opened.preparation, file).toarray() for file in new]
    monkeypatch.setattr("dstorm.data.preparation.sparse_and_images.MAX_DENSITY", 0)
    dense = load(form(MATRIX), **settings)
    assert opened.digest == dense.digest
    assert (opened.train_inputs.toarray() == dense.train_inputs).all()
    for rows, file in zip(found, new, strict=True):
        assert (rows == read_new_rows(dense.preparation, file)).all()


def test_memory_follows_the_non_zeros(load, tmp_path):
    content = "".join(f"{n % 2} {n + 1}:3 {2_000_000 - n}:4\n" for n in range(2000))
    load("0 1:1\n1 2:1\n")  # for its imports
    tracemalloc.start()
    dataset = load(content, test="1 5:2 2000001:1\n", scale="unit_rows")
    dataset.save(tmp_path / "stored")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6 and (tmp_path / "stored/dataset.json").stat().st_size < 2000
    assert dataset.shape == [2_000_000] and dataset.test_inputs[0, 4] == 1
    assert dataset.train_inputs[[7]].data.tolist() == pytest.approx([0.6, 0.8])
    assert "ignored the features 2000001" in dataset.notes[0]


@pytest.mark.parametrize(
    ("content", "settings", "message"),
    [
        ("1 1000000:1\n0\n" * 1000, {"scale": "standard"}, "subtracts a mean.*1,073,741,824"),
        ("1 2000000:1\n0\n", {"drop": 3}, "column by column.*the limit is 1,000,000"),
        ("1 40000000:1\n0\n", {}, "the limit is 33,554,432 for sparse"),
        ("1 5000:1\n0 3:inf\n", {}, "line 2: a value is infinite"),
        ("1 5000:1\n0 3:nan\n", {"missing": "error"}, "line 2: a value is missing"),
    ],
    ids=range(5),
)
def test_sparse_faults_and_limits_are_named(load, content, settings, message):
    with pytest.raises(DstormError, match=message):
        load(content, **settings)


PIXELS = RNG.integers(256, size=(12, 3, 16, 16), dtype=np.uint8)
PIXELS[0] = PIXELS[0, 0]  # a grey one comes first


@pytest.fixture
def pictures(tmp_path):
    for n, pixels in enumerate(PIXELS):
        path = tmp_path / "set" / ("train" if n < 8 else "val") / "Aa"[n % 2] / f"{n:02}.png"
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels.transpose(1, 2, 0) if n else pixels[0]).save(path)
    (tmp_path / "set/train/.DS_Store").write_bytes(b"\0")
    return tmp_path / "set"


def prepared(folder, name, **settings):
    return prepare(DataSettings.parse({"train": name, "test": name} | settings), folder)


@pytest.mark.parametrize("packing", [None, "zip", "gztar"])
def test_images_by_class(tmp_path, pictures, packing):
    name = shutil.make_archive(str(pictures), packing, tmp_path, "set") if packing else "set"
    dataset = prepared(tmp_path, name, scale="standard")
    assert (dataset.classes, dataset.test_targets.tolist()) == (["A", "a"], [0, 0, 1, 1])
    assert dataset.train_inputs.dtype == np.uint8
    assert (dataset.train_inputs == PIXELS[[0, 2, 4, 6, 1, 3, 5, 7]]).all()
    mean, std = (of(PIXELS[:8], axis=(0, 2, 3), keepdims=True) for of in (np.mean, np.std))
    scaled = dense_inputs(dataset.preparation, dataset.test_inputs, slice(None))
    np.testing.assert_allclose(scaled, (PIXELS[[8, 10, 9, 11]] - mean) / std, atol=1e-6)


def test_images_of_other_sizes_and_damaged_ones(tmp_path, pictures):
    Image.new("RGB", (5, 7), (9, 8, 7)).save(pictures / "train/a/z.png")
    with pytest.raises(DstormError, match=r"z.png has the shape \[3, 7, 5\].*set `shape`"):
        prepared(tmp_path, "set")
    resized = prepared(tmp_path, "set", shape=[3, 16, 16]).train_inputs[-1]
    assert (resized == np.array([9, 8, 7])[:, None, None]).all()
    (pictures / "train/a/z.png").write_bytes(b"<html>")
    with pytest.raises(DstormError, match=r"z.png is damaged"):
        prepared(tmp_path, "set")
    with pytest.raises(DstormError, match="is a folder, but not of images"):
        (tmp_path / "empty").mkdir()
        prepared(tmp_path, "empty")


def test_a_folder_counts_by_its_content(tmp_path, pictures):
    digests = [file_digest(pictures)]
    (pictures / ".hidden").touch()
    assert file_digest(shutil.copytree(pictures, tmp_path / "copy")) == digests[0]
    (pictures / "train/A/00.png").rename(pictures / "train/a/00.png")
    digests.append(file_digest(pictures))
    shutil.copy(pictures / "train/a/01.png", pictures / "train/a/00.png")
    assert len({*digests, file_digest(pictures)}) == 3


@pytest.mark.parametrize(
    ("names", "labels"),
    [
        (["data_batch_1.bin", "test_batch.bin"], [[7], [2]]),
        (["train.bin", "test.bin"], [[1, 70], [3, 2]]),
    ],
)
def test_cifar_batches(tmp_path, write, names, labels):
    pixels = RNG.integers(256, size=(2, 3, 32, 32), dtype=np.uint8)
    records = [bytes(label) + image.tobytes() for label, image in zip(labels, pixels, strict=True)]
    with tarfile.open(tmp_path / "cifar.tgz", "w:gz") as archive:
        for name, content in zip(names, (b"".join(records), records[1]), strict=True):
            archive.add(write(name, content), f"batches/{name}")
    packed = prepared(tmp_path, "cifar.tgz")
    assert (packed.train_inputs == pixels).all() and (packed.test_inputs == pixels[1]).all()
    assert [packed.classes[y] for y in packed.train_targets] == [str(y[-1]) for y in labels]
    assert prepared(tmp_path, names[0], test=names[1]).digest == packed.digest


@pytest.mark.parametrize(
    ("model", "keys"),
    [
        (
            "linear",
            {"method": {"kind": "deepstorm", "estimator": "v1-svrg", "batch": 2, "step": 0.1}},
        ),
        ("cnn", {"augment": {"crop": 2, "flip": True}, "metrics": ["f1"]}),
    ],
)
@pytest.mark.slow
def test_bytes_train_as_their_scaled_values_do(tmp_path, pictures, model, keys):
    dataset = prepared(tmp_path, "set", scale="standard")
    data, test = read_shards(
        dataset, split(PARTITIONS.build("uniform"), dataset, 2, 0), range(2), torch.float32
    )
    assert data[0][0].bytes.dtype == torch.uint8
    keys = {"method": {"kind": "dsgt", "batch": 2, "step": 0.1}} | keys

    def history(form, **more):
        result = dstorm.train(
            {"kind": model},
            [(form(x), y) for x, y in data.values()],
            graph={"kind": "ring", "agents": 2},
            iterations=3,
            test=(form(test[0]), test[1]),
            **keys,
            **more,
        )
        return result.history.drop(columns="seconds")

    expected = history(lambda pixels: pixels.dense())
    assert history(lambda pixels: pixels, checkpoint=tmp_path / "saved").equals(expected)


@pytest.mark.parametrize("kind", ["sparse", "images"])
def test_predictions(load, write, tmp_path, pictures, kind):
    if kind == "sparse":
        rows = np.nan_to_num(MATRIX)
        dataset, new = load(libsvm(rows)), write("new", libsvm(rows))
    else:
        rows = (PIXELS[[8, 10]] - 128.0) / 64
        dataset, new = prepared(tmp_path, "set", scale={"mean": 128, "std": 64}), pictures / "val/A"
    module = build_module(MODELS.build("mlp"), dataset.shape, 2, seed=0)
    header = {"model": {"kind": "mlp"}, "code_folder": ".", "dtype": "float32", "outputs": 2}
    as_regression = dataset.preparation.to_json() | {"classes": []}
    header |= {"shape": dataset.shape, "preparation": as_regression}
    saved_model.save_model(tmp_path / saved_model.FILE, module, header)
    expected = module(torch.tensor(rows).float()).detach()
    np.testing.assert_allclose(
        np.array(saved_model.predict(tmp_path, new), float), expected, atol=1e-5
    )
