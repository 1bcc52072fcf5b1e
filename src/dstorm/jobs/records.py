"""The record of each kind of job: all that the job is told, as `settings.json` in its folder.

A record's class names its stage, and so its folder `runs/STAGE/`. Classes and fields are stored,
and cannot be renamed.
"""

from contextlib import nullcontext
from importlib import import_module
from pathlib import Path
from typing import Any, ClassVar

from pydantic import BaseModel, ConfigDict

from dstorm.base.errors import DstormError
from dstorm.base.io.files import check_format, file_digest, read_json, write_json
from dstorm.data.data_settings import DataSettings
from dstorm.jobs.callers_folder import has_left_callers_folder, in_callers_folder
from dstorm.jobs.files_read import noting_files
from dstorm.training.run_options import Budget, Execution

FORMAT = 1
"""The version of the JSON files that jobs read and write."""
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
"""For each stage whose jobs are kept, the Snakemake rule that does them."""
Entry = dict[str, Any]
"""A component as a study file writes it, such as {"kind": "ring", "agents": 8}."""


def write(path: Path, document: dict[str, Any]) -> None:
    """Write a job's JSON file, with its format version."""
    write_json(path, {"format": FORMAT, **document})


def read(path: Path) -> dict[str, Any]:
    """Read a job's JSON file, and refuse a newer format."""
    document = read_json(path)
    check_format(document.pop("format", None), FORMAT, path)
    return document


class Record(BaseModel):
    model_config = ConfigDict(frozen=True, defer_build=True)
    result: ClassVar[str]
    """The file that the job writes last. The job is done if it exists."""
    module: ClassVar[str] = "inputs"
    """The module of `stages/` that has the job's function, which is named after the stage."""
    code: dict[Path, str] = {}
    """The digests of the user's Python files that the job runs."""

    @property
    def stage(self) -> str:
        return type(self).__name__.lower()

    def check_code(self) -> None:
        """Refuse to run if one of the user's files has changed since the job was planned."""
        for path, planned in self.code.items():
            if file_digest(path) != planned:
                raise DstormError(
                    f"{path.name} was edited after this job was planned, so its result would be"
                    " filed under the old code: run the study again"
                )

    def perform(self, folder: Path, *world: Any) -> None:
        """Do the job in `folder`. Only a run takes a `world`, and every rank must then call it."""
        module = import_module(f"dstorm.jobs.stages.{self.module}")
        do_job = getattr(module, self.stage)
        if not (self.code and has_left_callers_folder()):
            do_job(folder, self, *world)
            return
        folder = folder.absolute()
        record = self.model_copy(update=_with_absolute_paths(dict(self)))
        with in_callers_folder():
            do_job(folder, record, *world)


def _with_absolute_paths(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_absolute_paths(item) for key, item in value.items()}
    return value.absolute() if isinstance(value, Path) else value


class Fetch(Record):
    """Download a data set, or note the digests of its local files."""

    result = "source.json"
    study_folder: Path
    data: DataSettings
    sha256: dict[str, str]


class Prepare(Record):
    """Split, encode and scale a data set."""

    result = "dataset.json"
    study_folder: Path
    data: DataSettings
    group: str | None
    """The column that the partition groups rows by."""
    agents: int
    """1, unless the data is generated for each agent."""

    def perform(self, folder: Path, *world: Any) -> None:
        with noting_files(folder, self.study_folder) if self.code else nullcontext():
            super().perform(folder, *world)


class Partition(Record):
    """Share out the training rows among the agents, for one seed."""

    result = "shards.npz"
    dataset: Path
    partition: Entry
    agents: int
    seed: int
    validation: float
    """The share of the rows that is set aside to score tuning candidates."""


class Graph(Record):
    """Build a graph and its mixing matrix."""

    result = "topology.npz"
    study_folder: Path
    graph: Entry


class Run(Record):
    """What the jobs that optimise have in common."""

    module = "runs"
    study_folder: Path
    dataset: Path
    topology: Path
    shards: dict[int, Path]
    """By seed. Only a tuning candidate has several seeds."""
    experiment: str = ""
    label: str
    method: Entry | Path
    """The method, or the result file of the `Choose` job that will name it."""
    model: Entry
    dtype: str
    budget: Budget
    setup: dict[str, Any]
    """The keys of a `Setup`."""
    points: dict[int, dict[str, Path]]
    """By seed, the weight files of any `start` and `reference`."""
    tested: bool = True
    """Whether it is evaluated on test or validation rows."""
    execution: Execution
    forced: str = ""
    """The id of the Snakemake invocation that asked for this run to start afresh, if any."""


class Solve(Run):
    """Find the optimum that suboptimality and distance are measured from."""

    result = "optimum.safetensors"


class Tune(Run):
    """Run and score one candidate of a grid."""

    result = "score.json"
    place: int = 0
    """Its index among the finalists, if `method` is the shortlist that names them."""


class Train(Run):
    """Train one method on one seed."""

    result = "run.json"


class RunGroup(Record):
    """Runs of one stage, or partitions, that share a job. Its folder lies among theirs."""

    results: list[Path]
    execution: Execution


class Choose(Record):
    """Choose among the scored candidates of a grid, or make a shortlist of finalists."""

    result = "choice.json"
    module = "choose"
    select: str
    higher_is_better: bool
    axes: dict[str, list[Any]]
    candidates: list[Entry]
    scores: list[Path]
    execution: Execution
    """That of its candidates."""
    finalists: int = 0
    """If above 0, the job only makes a shortlist of this many candidates."""
    shortlist: Path | None = None
    """The result file of that job. `final_scores` then has the scores of its finalists."""
    final_scores: list[Path] = []


class Gather(Record):
    """Gather an experiment's runs into curves/, tuning/ and study.json."""

    result = "done"
    module = "gather"
    results: Path
    experiment: str
    settings: dict[str, Any]
    dataset: Path
    topology: Path
    shards: Path
    runs: dict[str, list[Path]]
    choices: dict[str, Path]
    copies: dict[Path, Path]
    """For each job whose work an equal job did: its own folder, and the folder to copy there."""


class Describe(Record):
    """Put the study's resolved settings in study.json."""

    result = "done"
    module = "gather"
    results: Path
    study: dict[str, Any]


def load(stage: str, folder: Path) -> Record:
    """The record that is stored in a job's folder."""
    document = read(folder / SETTINGS_FILE)
    if isinstance(document.get("results"), list):  # a group has the stage of its runs
        return RunGroup(**document)
    return globals()[stage.title()](**document)
