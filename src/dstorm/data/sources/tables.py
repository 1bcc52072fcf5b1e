"""The tables of a study's data, from whichever source it names."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dstorm.base.errors import DstormError
from dstorm.base.plugins import blamed
from dstorm.data import named_inputs
from dstorm.data.data_settings import DataSettings
from dstorm.data.fitted import Preparation
from dstorm.data.formats.data_file import DataFile
from dstorm.data.formats.reading import read_table
from dstorm.data.notes import Note, listing
from dstorm.data.raw_table import LABEL, Table, array_column, check_size, text_column
from dstorm.data.sources import download, generated, locate


class Source(NamedTuple):
    settings: DataSettings
    """The study's, with whatever computed data implies, such as that it is a regression."""
    train: Table
    read_test: Callable[[Preparation], Table] | None = None
    """Reads the test part, if there is one, in the light of the training part."""


def read_source(settings: DataSettings, folder: Path, agents: int, note: Note) -> Source:
    if settings.synthetic or settings.python:
        return _computed(settings, folder, agents)
    if files := locate.local_files(settings, folder):
        return _local(settings, files, note)
    if settings.openml:
        return Source(settings, _openml_table(settings.openml, settings, note))
    return Source(settings, _builtin_table(str(settings.builtin)))


def _local(settings: DataSettings, files: dict[str, Path], note: Note) -> Source:
    def read(part: str, preparation: Preparation | None = None) -> Table:
        labels = files.get(f"{part}_labels")
        return read_table(DataFile(files[part], settings, note, part, labels, preparation))

    if "test" not in files:
        return Source(settings, read("train"))
    return Source(settings, read("train"), lambda preparation: read("test", preparation))


def _openml_table(dataset: int, settings: DataSettings, note: Note) -> Table:
    path, declared = download.cached(dataset)
    as_arff = settings.model_copy(update={"format": "arff", "encoding": None})
    table = read_table(DataFile(path, as_arff, note))
    table.source = f"OpenML data set {dataset}"
    table.target = declared["target"] if declared["target"] in table.columns else None
    table.ignored = [name for name in declared["ignored"] if name in table.columns]
    if table.ignored:
        note(f"{table.source}: left out {listing(map(repr, table.ignored))}, as OpenML declares")
    return table


def _builtin_table(name: str) -> Table:
    from sklearn import datasets

    data = getattr(datasets, f"load_{name}")()
    columns = dict(zip(map(str, data.feature_names), data.data.T, strict=True))
    labels = text_column(data.target_names[data.target].astype(str).tolist())
    return Table(name, columns | {LABEL: labels}, target=LABEL)


def _computed(settings: DataSettings, folder: Path, agents: int) -> Source:
    source = settings.python or "the synthetic data"
    if settings.synthetic:
        check_size(source, agents * settings.synthetic.rows, settings.synthetic.features)
    tables = {}
    arrays = {}
    parts = generated.generate(settings, folder, agents)
    named = named_inputs.describe(source, [x for pieces in parts.values() for x, _ in pieces])
    if named:
        _check_settings_for_dict(source, settings)
    for part, pieces in parts.items():
        if named:
            pieces = [(named_inputs.side_by_side(x, named), y) for x, y in pieces]
        inputs, targets = arrays[part] = _joined(source, pieces)
        table = tables[part] = Table.of_samples(source, inputs, targets)
        table.named = named
        if part == "train" and generated.is_made_per_agent(settings, folder):
            sizes = [x.shape[0] for x, _ in pieces]
            table.columns[generated.AGENT] = np.repeat(np.arange(agents), sizes)
            table.ignored.append(generated.AGENT)
    settings = _with_implied(settings, arrays)
    test = tables.get("test")
    return Source(settings, tables["train"], None if test is None else lambda _: test)


def _check_settings_for_dict(source: str, settings: DataSettings) -> None:
    unsuited = {
        "scale": settings.scale != "none",
        "shape": settings.shape,
        "drop": settings.drop,
        "categorical": settings.categorical,
        "target: inputs": settings.unlabelled == "inputs",
    }
    for key, is_set in unsuited.items():
        if is_set:
            raise DstormError(f"{source} gives a dict of inputs, which takes no `{key}`")


def _joined(source: str, pieces: list[generated.Arrays]) -> tuple[Any, Any]:
    """The inputs and the targets of all agents."""
    with blamed(f"{source} must give every agent samples of one shape, and a target for each"):
        if any(y is not None and len(y) != x.shape[0] for x, y in pieces):
            raise ValueError("there are not as many targets as inputs")
        inputs = [x for x, _ in pieces]
        labels = [y for _, y in pieces if y is not None]
        stack = sparse.vstack if sparse.issparse(inputs[0]) else np.concatenate
        return stack(inputs), array_column(source, np.concatenate(labels)) if labels else None


def _with_implied(settings: DataSettings, parts: dict[str, tuple[Any, Any]]) -> DataSettings:
    """The settings with what the inputs and targets of all parts imply, in whichever order."""
    implied = {}
    if not settings.dtype and any(inputs.dtype == np.float64 for inputs, _ in parts.values()):
        implied["dtype"] = "float64"
    numbers = [targets for _, targets in parts.values() if isinstance(targets, np.ndarray)]
    if parts["train"][1] is None:
        implied["target"] = settings.unlabelled or "none"
    elif any((targets % 1 > 0).any() for targets in numbers):
        implied["task"] = "regression"
    return settings.model_copy(update=implied)
