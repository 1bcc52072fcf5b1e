"""For each stage, all that its job is told. It reads this from `settings.json` in its folder."""

from importlib import import_module
from pathlib import Path
from typing import Any, ClassVar

from pydantic import BaseModel, ConfigDict

from dstorm.base.errors import DstormError
from dstorm.base.io.files import check_format, file_digest, read_json, write_json
from dstorm.data.data_settings import DataSettings
from dstorm.training.run_options import Budget, Execution

FORMAT = 1
"""Of the JSON files that jobs are given and pass on."""
SETTINGS_FILE = "settings.json"
RULES = {
    "fetch": "fetch_data",
    "prepare": "prepare_data",
    "partition": "partition_data",
    "graph": "build_graph",
    "solve": "solve_reference",
    "tune": "run_candidate",
    "choose": "choose",
    "train": "train",
}
"""For each stage whose jobs are kept, the rule that does them."""
Entry = dict[str, Any]
"""A component as a study writes it, which its family builds."""


def write(path: Path, document: dict[str, Any]) -> None:
    write_json(path, {"format": FORMAT, **document})


def read(path: Path) -> dict[str, Any]:
    document = read_json(path)
    check_format(document.pop("format", None), FORMAT, path)
    return document


class Record(BaseModel):
    model_config = ConfigDict(frozen=True, defer_build=True)
    result: ClassVar[str]
    """The file that the job writes last."""
    module: ClassVar[str] = "inputs"
    """Where the function lies that is named after the stage."""
    code: dict[Path, str] = {}
    """The digests of the user's Python files that it runs."""

    @property
    def stage(self) -> str:
        return type(self).__name__.lower()

    def check_code(self) -> None:
        for path, planned in self.code.items():
            if file_digest(path) != planned:
                raise DstormError(
                    f"{path.name} was edited after this job was planned, so its result would be"
                    " filed under the old code: run the study again"
                )

    def perform(self, folder: Path, *world: Any) -> None:
        """Do the job. Only a run takes a `world`."""
        getattr(import_module(f"dstorm.jobs.stages.{self.module}"), self.stage)(
            folder, self, *world
        )


class Fetch(Record):
    result = "source.json"
    study_folder: Path
    data: DataSettings
    sha256: dict[str, str]


class Prepare(Record):
    result = "dataset.json"
    study_folder: Path
    data: DataSettings
    group: str | None
    agents: int


class Partition(Record):
    result = "shards.npz"
    dataset: Path
    partition: Entry
    agents: int
    seed: int
    validation: float


class Graph(Record):
    result = "topology.npz"
    study_folder: Path
    graph: Entry


class Run(Record):
    module = "runs"
    study_folder: Path
    dataset: Path
    topology: Path
    shards: dict[int, Path]
    """By seed."""
    experiment: str = ""
    label: str
    method: Entry | Path
    """Or the choice that will name it."""
    model: Entry
    dtype: str
    budget: Budget
    setup: dict[str, Any]
    """The keys of a `Setup`."""
    points: dict[int, dict[str, Path]]
    """By seed, the files of any `start` and `reference`."""
    tested: bool = True
    execution: Execution
    forced: str = ""
    """Names the call of Snakemake that asked for it to start afresh."""


class Solve(Run):
    result = "optimum.safetensors"


class Tune(Run):
    result = "score.json"
    place: int = 0
    """Among the finalists, if `method` is the choice that names them."""


class Train(Run):
    result = "run.json"


class Pack(Record):
    """Runs of one stage that share a cluster job."""

    results: list[Path]
    execution: Execution


class Choose(Record):
    result, module = "choice.json", "collect"
    select: str
    higher_is_better: bool
    axes: dict[str, list[Any]]
    candidates: list[Entry]
    scores: list[Path]
    execution: Execution
    """Of its candidates."""
    finalists: int = 0
    """If any, it only names so many."""
    shortlist: Path | None = None
    """The choice that named them."""
    final_scores: list[Path] = []


class Gather(Record):
    result, module = "done", "collect"
    results: Path
    experiment: str
    settings: dict[str, Any]
    dataset: Path
    topology: Path
    shards: Path
    runs: dict[str, list[Path]]
    choices: dict[str, Path]
    copies: dict[Path, Path]
    """The folders that its jobs have by name, where an equal job did the work in another."""


class Describe(Record):
    result, module = "done", "collect"
    results: Path
    study: dict[str, Any]


def stored(stage: str, folder: Path) -> Record:
    document = read(folder / SETTINGS_FILE)
    kind = Pack if isinstance(document.get("results"), list) else globals()[stage.title()]
    return kind(**document)
