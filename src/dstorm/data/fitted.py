"""`Preparation`: what was learnt from the training file, and turns any rows into model inputs.

Its JSON is stored in `dataset.json` and in every saved model, so its keys must not change.
"""

from dataclasses import asdict, dataclass, field
from math import prod
from pathlib import Path
from typing import Any, NamedTuple, Self

from dstorm.base.io.files import check_format
from dstorm.data.data_settings import FixedScale
from dstorm.data.named_inputs import NamedInput

FORMAT = 3
"""Adds `named`, as 2 added `whole` and `literal`. The oldest format that fits is written."""


class NumberFeature(NamedTuple):
    """A column that becomes one input. Its training mean also fills its gaps."""

    name: str
    mean: float
    std: float


class CategoryFeature(NamedTuple):
    """A column that becomes a 0/1 input for each of its categories."""

    name: str
    categories: list[str]


Feature = NumberFeature | CategoryFeature


@dataclass(frozen=True)
class SparseRows:
    """Inputs that stay a sparse matrix. One of the two fields is set."""

    names: list[str] | None = None
    """The columns that the matrix was gathered from."""
    first: int | None = None
    """The index of the first feature, 0 or 1, where the file itself was a matrix."""


@dataclass(frozen=True)
class Images:
    """Inputs that stay bytes. A batch becomes (pixel − mean) / std when it is drawn."""

    shape: list[int]
    """[channels, height, width]"""
    mean: list[float]
    """One for all channels, or one for each, as is `std`."""
    std: list[float]


@dataclass(frozen=True)
class Targets:
    """What is predicted."""

    column: str
    """The first target column; or else the label that the format declares, or ''."""
    listed: list[str]
    """All target columns, if the setting `target` is a list."""
    unlabelled: str | None
    """`none` if there are no targets, and `inputs` if the inputs are the targets."""
    classes: list[str]
    """The label of each class number. A regression has none."""


@dataclass(frozen=True)
class TrainingFile:
    """How the training file was laid out. The fields are those of its `Table`."""

    columns: list[str]
    """In the file's order, with the target and any that are no features."""
    numbered: bool
    sparse: bool
    delimiter: str | None
    decimal: str | None


@dataclass(frozen=True)
class ReadingOptions:
    """The keys of `DataSettings` that hold for new rows too."""

    target: str | None
    missing: str
    missing_values: list[str]
    exact_spelling: bool
    encoding: str | None


@dataclass(frozen=True)
class Preparation:
    """`preparation/prepare.py` fits it, and `preparation/transform.py` applies it."""

    features: list[Feature]
    """In the order of the inputs. There are none if the samples stay `whole`."""
    whole: SparseRows | Images | None
    """Set if the samples are never taken apart into columns."""
    targets: Targets
    file: TrainingFile
    reading: ReadingOptions
    scale: str | FixedScale
    shape: list[int]
    """The shape of one prepared sample."""
    literal: dict[str, list[str]]
    """As `Table.literal`."""
    asked_dtype: str | None
    """The setting `dtype`."""
    synthetic_kind: str | None
    named: list[NamedInput] = field(default_factory=list)
    """If the model takes a dict of inputs: its entries, which a prepared row holds side by side."""

    @property
    def dtype(self) -> str:
        """The type of the inputs' real numbers."""
        return self.asked_dtype or "float32"

    @property
    def width(self) -> int:
        """The number of values in one prepared sample."""
        return prod(self.shape)

    @property
    def feature_names(self) -> list[str]:
        return [feature.name for feature in self.features]

    @property
    def columns_besides_target(self) -> list[str]:
        return [name for name in self.file.columns if name != self.targets.column]

    def to_json(self) -> dict[str, Any]:
        whole = vars(self.whole) if self.whole else {}
        optional = {
            "unlabelled": self.targets.unlabelled,
            "targets": self.targets.listed,
            "dtype": self.asked_dtype,
            "synthetic": self.synthetic_kind,
            "literal": self.literal,
            "named": [one._asdict() for one in self.named],
            "whole": {key: value for key, value in whole.items() if value is not None},
        }
        older_format = 2 if self.whole or self.literal else 1
        return {
            "format": FORMAT if self.named else older_format,
            **{key: value for key, value in optional.items() if value},
            "target": self.targets.column,
            **vars(self.file),
            "reading": asdict(self.reading),
            "features": [feature._asdict() for feature in self.features],
            "scale": self.scale if isinstance(self.scale, str) else self.scale.model_dump(),
            "shape": self.shape,
            "classes": self.targets.classes,
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        check_format(stored.get("format"), FORMAT, Path("the model's preparation"))
        scale = stored["scale"]
        return cls(
            features=[_feature_from_json(feature) for feature in stored["features"]],
            whole=_whole_from_json(stored["whole"]) if "whole" in stored else None,
            targets=Targets(
                column=stored["target"],
                listed=stored.get("targets", []),
                unlabelled=stored.get("unlabelled"),
                classes=stored["classes"],
            ),
            file=TrainingFile(
                columns=stored["columns"],
                numbered=stored["numbered"],
                sparse=stored["sparse"],
                delimiter=stored["delimiter"],
                decimal=stored["decimal"],
            ),
            reading=ReadingOptions(**stored["reading"]),
            scale=scale if isinstance(scale, str) else FixedScale(**scale),
            shape=stored["shape"],
            literal=stored.get("literal", {}),
            asked_dtype=stored.get("dtype"),
            synthetic_kind=stored.get("synthetic"),
            named=[NamedInput(**one) for one in stored.get("named", [])],
        )


def _feature_from_json(stored: dict[str, Any]) -> Feature:
    return CategoryFeature(**stored) if "categories" in stored else NumberFeature(**stored)


def _whole_from_json(stored: dict[str, Any]) -> SparseRows | Images:
    return Images(**stored) if "mean" in stored else SparseRows(**stored)
