"""Benchmarks of data files: the time to read them, and the memory of runs on large sparse sets."""

import gc
import sys
import time
import timeit
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import yaml
from sklearn.datasets import load_svmlight_file
from timing import peak_bytes

from dstorm.data.data_settings import DataSettings
from dstorm.data.formats.data_file import DataFile
from dstorm.data.formats.reading import read_table
from dstorm.data.preparation.prepare import prepare

Cells = tuple[str, str, str, str]
"""A row of the results: what is measured, our figure, the other figure, and their ratio."""
Shape = tuple[int, int, int]
"""Rows, features, and non-zeros in a row."""

SPARSE_SETS: dict[str, Shape] = {
    "real-sim": (72_309, 20_958, 51),
    "rcv1": (20_242, 47_236, 74),
    "news20": (19_996, 1_355_191, 455),
}
_PIECE_VALUES = 2**21


def _append_rows(
    path: Path, rows: int, width: int, delimiter: str, cells: Callable[[int], Any]
) -> None:
    """Append rows to a file. `cells(count)` gives the labels and other cells of `count` rows."""
    step = max(1, _PIECE_VALUES // width)
    with path.open("a") as file:
        for start in range(0, rows, step):
            labels, texts = cells(min(step, rows - start))
            lines = pc.binary_join(
                pa.FixedSizeListArray.from_arrays(texts, width).cast(pa.list_(pa.string())),
                delimiter,
            )
            file.writelines(
                f"{y}{delimiter}{line}\n" for y, line in zip(labels, lines.to_pylist(), strict=True)
            )


def write_csv(path: Path, rows: int, columns: int) -> None:
    rng = np.random.default_rng(0)

    def cells(count: int) -> Any:
        values = rng.standard_normal(count * columns).round(6)
        return rng.integers(2, size=count), pa.array(values).cast(pa.string())

    path.write_text(",".join(["y", *(f"x{number}" for number in range(columns))]) + "\n")
    _append_rows(path, rows, columns, ",", cells)


def write_libsvm(path: Path, rows: int, features: int, filled: int) -> None:
    """A linear rule gives the labels, so that there is something to learn."""
    rng = np.random.default_rng(0)
    band = features // filled  # a row has one non-zero in each band of features
    weights = rng.standard_normal(features + 1)

    def cells(count: int) -> Any:
        band_ends = features - band * np.arange(filled)[::-1]
        places = band_ends - (band * rng.random((count, filled)) ** 3).astype(int)
        values = (0.01 + rng.random(places.shape)).round(6)
        texts = (pa.array(part.ravel()).cast(pa.string()) for part in (places, values))
        scores = ((weights[places] - weights[places].mean(0)) * values).sum(1)
        labels = np.where(scores > 0, 1, -1)
        return labels, pc.binary_join_element_wise(*texts, ":")

    path.write_text("")
    _append_rows(path, rows, filled, " ", cells)


def _compare(figure: str, path: Path, name: str, library: Callable[[Path], object]) -> Cells:
    """The time to read a file, and to prepare it, beside that of the reader `library`."""
    settings = DataSettings(train=path.name, target="y")
    read = partial(read_table, DataFile(path, settings, note=lambda _: None, part="train"))
    works = read, partial(prepare, settings, path.parent), partial(library, path)
    rounds = 3 if path.stat().st_size < 2**27 or name == "pandas" else 1
    times = [
        [timeit.timeit(work, timer=time.process_time, number=1, setup=gc.enable) for work in works]
        for _ in range(rounds)
    ]
    ours, whole, theirs = np.median(times, axis=0)
    ratios = f"{ours / theirs:.2f}×; {whole / theirs:.2f}×"
    return figure, f"{ours:.2f} s; {whole:.2f} s", f"{name} {theirs:.2f} s", ratios


def reading() -> Iterator[Cells]:
    """Reading a file, and then all the way to the prepared arrays, beside a library's reading."""
    with TemporaryDirectory() as folder:
        path = Path(folder, "data")
        for rows, columns in (130_000, 50), (1_300_000, 50), (100, 100_000):
            write_csv(path, rows, columns)
            yield _compare(f"CSV, {rows:,} × {columns:,}", path, "pandas", pd.read_csv)
        for shape in (130_000, 50, 50), (1_300_000, 50, 50), (20_000, 100_000, 75):
            write_libsvm(path, *shape)
            figure = "LIBSVM, {:,} × {:,}, {} in a row".format(*shape)
            yield _compare(figure, path, "scikit-learn", load_svmlight_file)


def sparse() -> Iterator[Cells]:
    """From the file to the model in one process, on made-up files shaped like three public sets."""
    for name, shape in SPARSE_SETS.items():
        with TemporaryDirectory() as folder:
            write_libsvm(Path(folder, name), *shape)
            experiment = {
                "data": {"train": name, "scale": "unit_rows"},
                "graph": {"kind": "ring", "agents": 8},
                "model": {"kind": "linear"},
                "regularizer": {"kind": "l1", "strength": 1e-6},
                "budget": {"iterations": 20},
                "record_every": 10,
                "methods": {"m": {"kind": "deepstorm", "batch": 64, "step": 30}},
            }
            study = Path(folder, "study.yaml")
            study.write_text(
                yaml.safe_dump({"name": "s", "seeds": 1, "experiments": {"e": experiment}})
            )
            run = ["--experiment", "e", "--method", "m", "--out", Path(folder, "run")]
            peak = peak_bytes([Path(sys.executable).with_name("dstorm"), "train", study, *run])
        dense = 4 * shape[0] * shape[1]
        figure = "{}'s shape, {:,} × {:,}: peak memory".format(name, *shape)
        yield (
            figure,
            f"{peak / 1e9:.2f} GB",
            f"dense inputs {dense / 1e9:.1f} GB",
            f"{peak / dense:.2f}×",
        )
