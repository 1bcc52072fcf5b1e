"""The settings in the `data:` section of a study."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import (
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    field_validator,
    model_validator,
)

from dstorm.base.settings import OneOrMany, Settings, added
from dstorm.data.formats.registry import FORMATS
from dstorm.data.sources.synthetic import Synthetic

if TYPE_CHECKING:
    Format = str
else:
    Format = Literal[tuple(FORMATS)]
Name = Annotated[str, Field(min_length=1)]
Texts = Annotated[list[str], OneOrMany]
FILE_KEYS = ("train", "train_labels", "test", "test_labels")
MISSING_VALUES = ["?", "NA", "N/A", "#N/A", "NaN", "null"]

_SPLIT_KEYS = ("holdout", "shuffle", "split_seed")
_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


class FixedScale(Settings):
    """Every feature becomes (value − mean) / std."""

    mean: float = 0.0
    """Subtracted from every feature."""
    std: PositiveFloat = 1.0
    """Divides every feature."""


class Expected(Settings):
    """What the data must be like. Other data is refused."""

    train_rows: PositiveInt | None = None
    """The number of training rows."""
    test_rows: PositiveInt | None = None
    """The number of test rows."""
    features: PositiveInt | None = None
    """The number of values in a prepared row."""
    class_counts: list[PositiveInt] | None = None
    """The rows of each class, training and test together, with the labels in ascending order."""
    train_class_counts: list[NonNegativeInt] | None = added(None)
    """The same for the training rows alone."""
    test_class_counts: list[NonNegativeInt] | None = added(None)
    """The same for the test rows alone."""
    label_order: NonNegativeInt | None = added(None)
    """A checksum of the targets, row by row. To learn it, give 0 and read the error."""
    mean: float | None = added(None)
    """Of all prepared training values, to within 0.1% of their standard deviation. Image files
    count as their bytes."""
    std: NonNegativeFloat | None = added(None)
    """Their standard deviation, to within 0.1%."""


# A check changes no data, so making `expect` stricter should run nothing again. But these keys
# are part of stored jobs' digests, and so must still count.
_IDENTIFYING = ("train_rows", "test_rows", "features", "class_counts")


class DataSettings(Settings):
    """Where the data comes from, and how it is prepared."""

    builtin: Literal["digits", "breast_cancer"] | None = None
    """A small real data set that needs no download."""
    openml: PositiveInt | None = None
    """An OpenML data set's id. Local files named beside it are used instead if they are there."""
    synthetic: Synthetic | None = added(None)
    """A seeded least-squares, logistic or phase-retrieval problem."""
    python: Annotated[str, Field(pattern=":")] | None = added(None)
    """As file.py:function, which gives (inputs, targets): for all agents, or for its `agent`."""
    arguments: dict[str, Any] = added({})
    """Keyword arguments for that function."""
    train: Name | None = None
    """The file or folder of training rows, looked up beside the study and then in DSTORM_DATA."""
    train_labels: Name | None = None
    """The labels of a training file that is one array, such as IDX or NPY."""
    test: Name | None = None
    """The file of test rows. Without one, `holdout` sets some rows aside."""
    test_labels: Name | None = None
    """The labels of such a test file."""
    format: Format | None = None
    """The format of the local files. By default it is told from their content."""
    sheet: Name | None = added(None)
    """The sheet of a workbook. By default the one called train or test, or else the first table."""
    target: Name | Annotated[list[Name], Field(min_length=1)] | None = None
    """The column to predict, or a list of them, or `inputs` or `none`. CSV files need it."""
    task: Literal["classification", "regression"] = "classification"
    """Whether the target is a label or a number. A loss for regression implies that."""
    holdout: NonNegativeFloat = 0.2
    """The test rows when there is no test file: a share below 1, a number of rows, or 0."""
    shuffle: bool = True
    """Hold out random rows, each class in proportion. If false, hold out the last rows."""
    split_seed: int = Field(0, ge=0)
    """Picks the held-out rows, which are the same for all of the study's seeds."""
    scale: Literal["none", "unit_rows", "standard"] | FixedScale = "none"
    """Rows of unit L2 norm, standardised number columns, or a fixed {mean, std}."""
    dtype: Literal["float32", "float64"] | None = added(None)
    """The precision of the stored data. Unset: float32 for files, unless a float64 experiment has
    suboptimality or distance; and its own for computed data."""
    shape: Annotated[list[PositiveInt] | None, OneOrMany] = Field(None, min_length=1, max_length=8)
    """The shape of one sample, such as [1, 28, 28]. It sets LIBSVM's features, and images' size."""
    missing: Literal["impute", "drop", "error"] = "impute"
    """For a missing feature: take the training mean (or no category), drop the row, or stop."""
    missing_values: Texts = MISSING_VALUES
    """What stands for a missing value, besides an empty cell."""
    categorical: Texts = []
    """Columns to read as categories although they hold numbers, dates or many different texts."""
    drop: Texts = []
    """Columns to leave out."""
    exact_spelling: bool = False
    """Keep apart labels and categories such as a and A, or 1.1 and 1.10."""
    header_line: int | None = Field(None, ge=0)
    """The line with the column names; 0 if there is none, and the columns are then 1, 2, …"""
    delimiter: str | None = None
    """The character between cells, or `tab` or `space`. By default it is detected."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark. By default it is detected."""
    encoding: str | None = None
    """The encoding of text files, such as cp1250. By default it is detected."""
    expect: Expected | None = None
    """Sizes, class counts, order and scale that identify the data."""

    def identity(self) -> dict[str, Any]:
        settings = super().identity()
        expected = settings.pop("expect", {})
        identifying = {key: value for key, value in expected.items() if key in _IDENTIFYING}
        if identifying or self.expect == Expected():
            settings["expect"] = identifying
        return settings

    @property
    def unlabelled(self) -> str | None:
        """`none` or `inputs`, if that is the target. A column of that name comes first."""
        word = self.target.casefold() if isinstance(self.target, str) else None
        return word if word in ("none", "inputs") else None

    @property
    def lists_targets(self) -> bool:
        """Whether `target` is a list. Its columns are then numbers, whatever the task."""
        return isinstance(self.target, list)

    @property
    def target_column(self) -> str | None:
        """The target, or the first of several."""
        return self.target[0] if isinstance(self.target, list) else self.target

    @field_validator("holdout")
    @classmethod
    def _share_or_count(cls, value: float) -> float:
        if value > 1 and not value.is_integer():
            raise ValueError(f"should be a share below 1 or a whole number of rows, but is {value}")
        return value

    @field_validator("delimiter")
    @classmethod
    def _one_character(cls, value: str | None) -> str | None:
        if value is None:
            return None
        mark = _DELIMITERS.get(value.strip().casefold(), value)
        if len(mark) != 1 or mark in '"\r\n':
            raise ValueError(f"should be one character, `tab` or `space`, but is {value!r}")
        return mark

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, value: str | None) -> str | None:
        try:
            "a".encode("utf-8" if value is None else value)
        except (LookupError, ValueError):
            raise ValueError(f"unknown encoding {value!r}; examples are utf-8 and cp1250") from None
        return value

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if conflicts := list(self._conflicts()):
            raise ValueError("; ".join(conflicts))
        return self

    def _conflicts(self) -> Iterator[str]:
        sources = [self.builtin, self.openml, self.train, self.synthetic, self.python]
        if not any(sources):
            yield "needs a source: `builtin`, `openml`, `synthetic`, `python`, or a `train` file"
        if (self.synthetic or self.python) and sum(map(bool, sources)) > 1:
            yield "`synthetic` and `python` cannot be combined with another source"
        if self.arguments and not self.python:
            yield "`arguments` are for the function that `python` names"
        if self.builtin and (self.openml or self.train):
            yield "`builtin` cannot be combined with `openml` or `train`"
        if (self.test or self.train_labels) and not self.train:
            yield "`test` and `train_labels` need a `train` file"
        if self.test_labels and not self.test:
            yield "`test_labels` needs a `test` file"
        if self.format == "idx" and self.train and not (self.train_labels or self.unlabelled):
            yield "IDX files need their labels: set `train_labels`"
        if self.test and bool(self.train_labels) != bool(self.test_labels):
            yield "`train_labels` and `test_labels` go together when there is a `test` file"
        fields = type(self).model_fields
        sets_split = any(getattr(self, key) != fields[key].default for key in _SPLIT_KEYS)
        if sets_split and self.test and not self.openml:
            yield "`holdout`, `shuffle` and `split_seed` have no effect beside a `test` file"
        if self.openml and self.test and (self.shuffle or self.holdout < 1):
            yield (
                "with both `openml` and a `test` file, set `holdout` to the file's number of rows "
                "and `shuffle: false`, so that both sources give the same split"
            )
        if self.task == "regression" and self.expect and self.expect.class_counts:
            yield "a regression has no `expect.class_counts`"
