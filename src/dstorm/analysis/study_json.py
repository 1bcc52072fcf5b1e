"""What the study.json of a results folder holds, and reading it."""

from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ValidationError

from dstorm.analysis import FORMAT
from dstorm.analysis.stored_settings import SweptDefaults, Varied
from dstorm.base.errors import DstormError
from dstorm.base.io.files import check_format, read_json
from dstorm.base.quantities import TaskKind


class StoredData(BaseModel):
    digest: str
    train_rows: int
    test_rows: int
    shape: list[int]
    task: TaskKind
    classes: list[Any] | None = None
    class_counts: list[int] | None = None
    notes: list[str] = []


class StoredGraph(BaseModel):
    agents: int
    edges: list[tuple[int, int]]
    rho: float
    form: str = "fixed"
    period: int = 0
    rounds: list[list[tuple[int, int]]] = []
    """The links of the first rounds, as (sender, receiver). Empty if fixed and undirected."""
    names: list[Any] | None = None
    notes: list[str] = []


class StoredPartition(BaseModel):
    seed: int
    sizes: list[int]
    class_counts: list[list[int]] | None = None
    """Of shape (agents, classes)."""
    remainder: int = 0
    """The number of training rows that no agent got."""
    names: list[Any] | None = None


class StoredMethod(BaseModel):
    settings: dict[str, Any]
    """With the chosen value of each tuned parameter."""
    centralized: bool = False


class StoredRun(BaseModel):
    method: str
    seed: int
    status: Literal["finished", "diverged"]
    iterations: int
    model_nonzeros_pct: float | None = None
    sparse: dict[str, float] = {}


class StoredEnvironment(BaseModel):
    versions: dict[str, str]
    commit: str | None
    hardware: str
    date: str


class StoredExperiment(BaseModel):
    """An experiment as it was run. The study file may have changed since."""

    file: str
    """The name of its files in curves/ and tuning/, without the suffix."""
    settings: dict[str, Any]
    data: StoredData
    graph: StoredGraph
    partition: StoredPartition
    methods: dict[str, StoredMethod]
    runs: list[StoredRun]
    warnings: list[str] = []
    environment: StoredEnvironment


class StoredSettings(BaseModel):
    """The latest version of the study file, resolved."""

    experiments: dict[str, dict[str, Any]]
    report: dict[str, Any] | None = None
    varied: Varied = {}
    swept_defaults: SweptDefaults = {}


class StoredStudy(BaseModel):
    name: str
    description: str | None = None
    source: str
    """The path of the study file."""
    settings: StoredSettings
    experiments: dict[str, StoredExperiment]


def read_study_json(folder: Path) -> StoredStudy:
    path = folder / "study.json"
    if not path.is_file():
        raise DstormError(
            f"{folder} is not a results folder: it has no study.json. "
            "Give the folder of one study, such as results/demo"
        )
    document = read_json(path)
    check_format(document.get("format") if isinstance(document, dict) else None, FORMAT, path)
    try:
        return StoredStudy.model_validate(document)
    except ValidationError as error:
        fault = error.errors()[0]
        where = ".".join(map(str, fault["loc"]))
        raise DstormError(
            f"{path} is damaged or unfinished ({where}: {fault['msg']}): run the study again"
        ) from None
