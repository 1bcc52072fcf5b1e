"""What the Snakemake rules ask of a study, so that they need no logic of their own."""

import gc
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from snakemake.io import ancient

from dstorm.base.errors import DstormError
from dstorm.base.io.files import slug
from dstorm.jobs import records
from dstorm.jobs.planning.plan import Job, Plan
from dstorm.jobs.processes.cluster_job import SUBMITTED, Allocation
from dstorm.jobs.processes.fork_server.client import HOME
from dstorm.jobs.processes.gpu_slots import SLOTS
from dstorm.jobs.snakemake import internals, resources
from dstorm.jobs.snakemake.interpreter import choose_python
from dstorm.jobs.snakemake.invocation import Call
from dstorm.jobs.snakemake.reporting import end_with_watcher
from dstorm.jobs.snakemake.request import Request
from dstorm.training.run_options import Execution

ByWildcards = Callable[[Any], Any]


@contextmanager
def _plain_errors() -> Iterator[None]:
    """Snakemake would put a traceback around any exception, SystemExit included."""
    try:
        yield
    except DstormError as error:
        sys.stdout.flush()
        print(f"error: {error}" * bool(str(error)), file=sys.stderr, flush=True)
        os._exit(1)


class RunRules:
    """What the rules that optimise ask. In a cluster job there is no more than this, and it
    comes from the job's own settings: the study may have been edited since it was queued."""

    planned = False
    name_pattern = "[^/]+"

    def __init__(self, workflow: Any) -> None:
        self._workflow = workflow
        choose_python(workflow)

    def needs(self, stage: str) -> ByWildcards:
        return lambda wildcards: []

    def _by_execution(self, stage: str, ask: Callable[[Execution], Any]) -> Any:
        def stored(wildcards: Any) -> Any:
            folder = Path("results", wildcards.study, "runs", stage, wildcards.job)
            return ask(Execution(**records.read(folder / records.SETTINGS_FILE)["execution"]))

        return stored

    def _gpus(self, stage: str) -> Any:
        if "SLURM_JOB_ID" not in os.environ:
            return 0
        return self._by_execution(stage, lambda run: run.ranks * Allocation().has_gpus)

    def cores(self, stage: str) -> Any:
        return self._by_execution(stage, lambda run: run.ranks * run.threads)

    def resources(self, stage: str) -> dict[str, Any]:
        """What a cluster grants a run. `launcher` is for a profile to set."""
        wishes = {
            name: self._by_execution(stage, ask) for name, ask in resources.BY_EXECUTION.items()
        }
        wishes |= resources.FIXED | {"gpu": self._gpus(stage)}
        return {name: value for name, value in wishes.items() if value is not None}


class StudyRules(RunRules):
    planned = True

    def __init__(self, workflow: Any, imported_with: dict[str, Any] | None) -> None:
        """`imported_with` is the config of a workflow that imports ours as a module."""
        super().__init__(workflow)
        end_with_watcher()
        self._imported = imported_with is not None
        # Redrawing must work without the data, and Snakemake names its targets only after this.
        redrawing = "redraw" in sys.argv[1:]
        with _plain_errors():
            # The study is read again by our own rules: Snakemake's reader lets a repeated key pass.
            given = workflow.config_settings
            files = [] if self._imported else list(map(Path, given.configfiles))
            self._request = Request.of(
                files, given.config if imported_with is None else imported_with
            )
            file = self._request.load()
            self.plan = Plan(file, Path("results", slug(file.study.name)))
            self._gathers = {} if redrawing else self.plan.gather_selected()
        self.results, self.runs = str(self.plan.results), str(self.plan.runs)
        self.name_pattern = re.escape(self.plan.results.name)
        self.description = str(self.plan.describe().result)
        self.gathers = {slug(name): job for name, job in self._gathers.items()}
        self.gathered = [self.description, *(str(job.result) for job in self.gathers.values())]
        self.curves = [f"{self.results}/curves/{name}.csv" for name in self.gathers]
        self.choices = [str(job.result) for job in self._jobs_of("choose")]
        for reason in self.plan.reruns():
            print(reason, file=sys.stderr)
        gc.freeze()  # else every collection during Snakemake's planning walks through all of this

    @cached_property
    def _call(self) -> Call:
        """Not before Snakemake plans: only then are its targets and its executor known."""
        return Call(self._workflow, self.plan, self._request, self._gathers)

    def _jobs_of(self, stage: str) -> list[Any]:
        return [job for job in self.plan.jobs.values() if job.record.stage == stage]

    def _job(self, stage: str, wildcards: Any) -> Any:
        folder = self.plan.runs / stage / wildcards.job
        with _plain_errors():
            if folder not in self._call.jobs:
                raise DstormError(f"the study has no job {folder}: `dstorm status` lists its runs")
        return self._call.jobs[folder]

    def needs(self, stage: str) -> ByWildcards:
        return lambda wildcards: self._inputs(self._job(stage, wildcards))

    def needs_of(self, job: Job) -> ByWildcards:
        return lambda wildcards: self._inputs(job)

    def _inputs(self, job: Job) -> list[Any]:
        if self._imported and not self._workflow.dryrun and self._call.pending:
            self.start()  # a module's `onstart` is never called
        files = [str(need.result) for need in self._call.needs(job)]
        # A folder's name says what its job was made from. Clocks only ever add doubt to that.
        collects = isinstance(job.record, records.Choose | records.Gather)
        return files if collects or self._call.forced else list(map(ancient, files))

    def _by_execution(self, stage: str, ask: Callable[[Execution], Any]) -> Any:
        """One value if all jobs agree on it, since Snakemake is slow to call functions."""
        values = {ask(job.record.execution) for job in self._jobs_of(stage)}
        if len(values) == 1:
            return values.pop()
        return lambda wildcards: ask(self._job(stage, wildcards).record.execution)

    def _gpus(self, stage: str) -> Any:
        if not self._workflow.resource_settings.nodes:  # which every cluster's executor needs
            return self._by_execution(stage, partial(resources.gpus, has_any=lambda: True))

        def has_any() -> bool:
            partition = internals.slurm_partition(self._workflow, records.RULES[stage])
            return not self._call.remote or resources.partition_has_gpus(partition)

        return lambda wildcards: resources.gpus(
            self._job(stage, wildcards).record.execution, has_any
        )

    def check_paths(self, described: Any) -> None:
        with _plain_errors():
            if described and str(described.output[0]) != self.description:
                raise DstormError("as a module, dstorm takes no `prefix`: give the study a `name`")

    def start(self, logs: Any = ()) -> None:
        with _plain_errors():
            self._call.start(list(map(str, logs)), planning=self._imported)

    def finish(self) -> None:
        from dstorm.analysis.draw import terminal_summary

        self._call.end()
        if all(Path(path).exists() for path in self.gathered):
            with _plain_errors():
                print(terminal_summary(self.plan.results), flush=True)

    def fail(self) -> None:
        self._call.end()
        self._call.report_failures()


class ImportedRunRules(StudyRules):
    """In a cluster job, for an importer whose own rules may name any of ours."""

    needs, _by_execution, _gpus = RunRules.needs, RunRules._by_execution, RunRules._gpus

    def _inputs(self, job: Job) -> list[Any]:
        return []


def rules_for(workflow: Any, config: dict[str, Any], module: str | None) -> RunRules:
    """`module` is the name under which another workflow imports ours."""
    if workflow.remote_exec:
        for of_the_login_node in (HOME, SLOTS):
            os.environ.pop(of_the_login_node, None)
        os.environ[SUBMITTED] = "1"
        return ImportedRunRules(workflow, config) if module else RunRules(workflow)
    return StudyRules(workflow, config if module else None)
