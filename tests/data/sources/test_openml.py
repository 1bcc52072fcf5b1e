"""Downloading from a stand-in for OpenML, and what the downloaded data becomes."""

import socket
import struct
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from data.sources.openml_server import serve

from dstorm.base.errors import DstormError
from dstorm.base.io.files import write_bytes, write_json
from dstorm.data.data_settings import DataSettings
from dstorm.data.preparation.prepare import prepare
from dstorm.data.sources import download
from dstorm.data.sources.locate import fetch, needs_download

pytestmark = pytest.mark.slow
SMALL = DataSettings(openml=7, train="small.arff", holdout=1, shuffle=False)


def header(*attributes):
    lines = ["@relation stand-in", *(f"@attribute {text}" for text in attributes), "@data\n"]
    return "\n".join(lines).encode()


def put_in_cache(number, arff, target):
    """As a download would, but without the seconds that the client takes to start."""
    folder = download.cache_folder(number)
    write_bytes(folder / "data.arff", arff)
    description = {"format": download.FORMAT, "bytes": len(arff), "target": target, "ignored": []}
    write_json(folder / "description.json", description)


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setattr(download, "PAUSES_SECONDS", ())
    with serve() as server:
        monkeypatch.setenv("DSTORM_OPENML_SERVER", server.url)
        arff = header("n real", "y {é,b}", "x real") + "1,é,5\n2,b,6\n3,b,7\n".encode()
        server.add(7, arff, "y", extra="<oml:row_id_attribute>n</oml:row_id_attribute>")
        yield server


def test_many_jobs_download_once_and_retry_through_every_fault(server, tmp_path, monkeypatch):
    server.faults = ["502", "504", "stall", "cut", "checksum"]
    monkeypatch.setattr(download, "PAUSES_SECONDS", [0] * 7)
    monkeypatch.setattr(download, "SILENCE_SECONDS", 1)
    with ThreadPoolExecutor(4) as jobs:
        list(jobs.map(lambda _: fetch(SMALL, tmp_path), range(4)))
    dataset = prepare(SMALL, tmp_path)
    assert server.requests.count("/file/7") == 6
    assert (dataset.train_inputs.tolist(), dataset.classes) == ([[5], [6]], ["b", "é"])
    assert not needs_download(SMALL, tmp_path)
    download.cached(7)[0].write_text("@relation")
    assert needs_download(SMALL, tmp_path)


def assert_fails(folder, message, settings=SMALL):
    with pytest.raises(DstormError, match=message) as failure:
        fetch(settings, folder)
    assert f"in {folder} or a folder that DSTORM_DATA names" in str(failure.value)
    assert needs_download(settings, folder)
    assert {path.name for path in download.cache_folder(settings.openml).iterdir()} <= {"lock"}


def test_failures_name_their_causes_and_leave_no_cache(server, tmp_path, monkeypatch):
    server.faults = ["502", "504", "stall", "cut", "checksum"]
    causes = "status 502 Bad.*status 504 Gateway.*stopped answering; .*cut off; .*checksum\n"
    monkeypatch.setattr(download, "PAUSES_SECONDS", [0] * 4)
    monkeypatch.setattr(download, "SILENCE_SECONDS", 1)
    assert_fails(tmp_path, causes)


def test_a_download_that_never_ends_meets_the_deadline(server, tmp_path, monkeypatch):
    server.faults = ["trickle"]
    monkeypatch.setattr(download, "DEADLINE_SECONDS", 4)
    assert_fails(tmp_path, "not finished after 4 s")


def test_offline_the_message_says_which_files_to_put_where(server, tmp_path, monkeypatch):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("DSTORM_OPENML_SERVER", f"http://127.0.0.1:{closed.getsockname()[1]}")
        assert_fails(tmp_path, r"(?s)cannot be reached.*put small\.arff in")


def test_an_unknown_id_is_not_retried(server, tmp_path, monkeypatch):
    monkeypatch.setattr(download, "PAUSES_SECONDS", [0, 0])
    assert_fails(tmp_path, "Unknown dataset.*status 412", DataSettings(openml=8))
    assert len(server.requests) == 1


def test_a9a_stand_in_is_the_same_from_sparse_arff_and_libsvm(server, tmp_path, write):
    """A tenth of its rows."""
    rng = np.random.default_rng(0)
    ones = (np.arange(0, 121, 11) + rng.integers(0, 11, (4884, 11))).tolist()
    ones[0].append(122)
    labels = rng.permutation(np.repeat([-1, 1], [3715, 1169])).tolist()
    rows = list(zip(labels, ones, strict=True))
    arff = "".join(f"{{0 {y}" + "".join(f",{n + 1} 1" for n in row) + "}\n" for y, row in rows)
    attributes = ["outcome numeric", *(f"att_{n} numeric" for n in range(123))]
    server.add(1430, header(*attributes) + arff.encode(), "outcome", "Sparse_ARFF")
    given = {"openml": 1430, "train": "a9a", "test": "a9a.t", "holdout": 1628, "shuffle": False}
    expect = {"train_rows": 3256, "features": 123, "class_counts": [3715, 1169]}
    settings = DataSettings.parse(given | {"format": "libsvm", "expect": expect})
    downloaded = prepare(settings, tmp_path)
    assert np.flatnonzero(downloaded.train_inputs[0]).tolist() == ones[0]

    libsvm = [f"{y:+} " + " ".join(f"{n + 1}:1" for n in row) + "\n" for y, row in rows]
    write("a9a", "".join(libsvm[:3256]))
    write("a9a.t", "".join(libsvm[3256:]))
    local = prepare(settings, tmp_path)
    assert (local.classes, downloaded.classes) == (["-1", "+1"], ["-1", "1"])
    assert local.digest == downloaded.digest


def test_miniboone_stand_in_is_shuffled_and_keeps_its_odd_rows(tmp_path):
    pool = [",".join(f"{x:.3f}" for x in row) for row in np.random.default_rng(0).random((99, 50))]
    odd = ",".join(["-999"] * 50)
    rows = (f"{odd if n % 278 == 0 else pool[n % 99]},{n < 36499}\n" for n in range(130064))
    attributes = [*(f"ParticleID_{n} REAL" for n in range(50)), "signal {False, True}"]
    put_in_cache(41150, header(*attributes) + "".join(rows).encode(), "signal")
    dataset = prepare(DataSettings(openml=41150, holdout=30064), tmp_path)
    assert (dataset.train_inputs.shape, dataset.classes) == ((100000, 50), ["False", "True"])
    assert dataset.train_targets.sum() + dataset.test_targets.sum() == 36499
    assert dataset.test_targets.mean() == pytest.approx(36499 / 130064, abs=1e-4)
    inputs = np.concatenate([dataset.train_inputs, dataset.test_inputs])
    assert (inputs == -999).all(axis=1).sum() == 468


def test_mnist_stand_in_is_the_same_from_dense_arff_and_idx(tmp_path, write):
    """A tenth of its rows, which are still more than the ARFF reader takes in one chunk."""
    rng = np.random.default_rng(0)
    pool = (rng.integers(0, 256, (97, 784)) * (rng.random((97, 784)) < 0.2)).astype(np.uint8)
    picks, labels = rng.integers(0, 97, 7000), rng.integers(0, 10, 7000, np.uint8)
    texts = [",".join(map(str, image)).encode() for image in pool]
    rows = (b"%s,%d\n" % (texts[pick], y) for pick, y in zip(picks, labels, strict=True))
    attributes = [*(f"pixel{n} real" for n in range(1, 785)), "class {0,1,2,3,4,5,6,7,8,9}"]
    put_in_cache(554, header(*attributes) + b"".join(rows), "class")
    files = {key: key for key in ("train", "train_labels", "test", "test_labels")}
    given = {"openml": 554, "holdout": 1000, "shuffle": False, "shape": [1, 28, 28]}
    settings = DataSettings.parse(given | files)
    downloaded = prepare(settings, tmp_path).digest

    for key, part in (("train", slice(6000)), ("test", slice(6000, None))):
        count = len(picks[part])
        write(key, struct.pack(">4I", 0x803, count, 28, 28) + pool[picks[part]].tobytes())
        write(f"{key}_labels", struct.pack(">2I", 0x801, count) + labels[part].tobytes())
    local = prepare(settings, tmp_path)
    assert local.preparation.file.numbered and local.train_inputs.shape == (6000, 1, 28, 28)
    assert local.digest == downloaded
