"""The object `study` of the Snakefile, which gives the rules their inputs and resources.

The rules need no logic of their own. Snakemake reads the Snakefile again inside every cluster job,
and `rules_for` then returns a smaller object, which does not read the study.
"""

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
from dstorm.jobs.callers_folder import has_left_callers_folder
from dstorm.jobs.planning.job import Job
from dstorm.jobs.planning.plan import Plan
from dstorm.jobs.processes.cluster_job import SUBMITTED_VARIABLE, Allocation
from dstorm.jobs.processes.fork_server.client import FOLDER_VARIABLE
from dstorm.jobs.processes.gpu_slots import SLOTS_VARIABLE
from dstorm.jobs.snakemake import internals, resources
from dstorm.jobs.snakemake.interpreter import choose_python, conda_environment
from dstorm.jobs.snakemake.invocation import Invocation
from dstorm.jobs.snakemake.reporting import stop_if_watcher_dies
from dstorm.jobs.snakemake.request import StudyRequest
from dstorm.training.run_options import Execution

InputFunction = Callable[[Any], list[Any]]
"""Snakemake calls it with a job's wildcards, and gets the job's input files."""


@contextmanager
def _plain_errors() -> Iterator[None]:
    """Print a user's error and exit. Snakemake would add a traceback, even to a SystemExit."""
    try:
        yield
    except DstormError as error:
        sys.stdout.flush()
        print(f"error: {error}" if str(error) else "", file=sys.stderr, flush=True)
        os._exit(1)


class RunRules:
    """What the rules in runs.smk need, which is all that a cluster job has.

    It comes from the job's own settings.json, since the study may be edited while the job waits.
    """

    has_plan = False
    name_pattern = "[^/]+"
    """What the wildcard `study` in results/{study}/ may match."""

    def __init__(self, workflow: Any) -> None:
        self._workflow = workflow
        choose_python(workflow)

    def needs(self, stage: str) -> InputFunction:
        return lambda wildcards: []

    def _from_execution(self, stage: str, amount: Callable[[Execution], Any]) -> Any:
        """A rule's resource, which `amount` computes from each job's `execution` settings."""

        def from_stored_settings(wildcards: Any) -> Any:
            folder = Path("results", wildcards.study, "runs", stage, wildcards.job)
            return amount(Execution(**records.read(folder / records.SETTINGS_FILE)["execution"]))

        return from_stored_settings

    def _gpus(self, stage: str) -> Any:
        if "SLURM_JOB_ID" not in os.environ:
            return 0
        return self._from_execution(stage, lambda run: run.ranks if Allocation().has_gpus else 0)

    def environment(self, stage: str) -> Any:
        device = self._from_execution(stage, lambda run: run.device)
        return conda_environment(self._workflow, records.RULES[stage], device)

    def cores(self, stage: str) -> Any:
        return self._from_execution(stage, lambda run: run.ranks * run.threads)

    def resources(self, stage: str) -> dict[str, Any]:
        """What a run asks of a cluster. `launcher` is for a profile to set."""
        wanted = {
            name: self._from_execution(stage, amount)
            for name, amount in resources.FROM_EXECUTION.items()
        }
        wanted |= resources.FIXED | {"gpu": self._gpus(stage)}
        return {name: value for name, value in wanted.items() if value is not None}


class StudyRules(RunRules):
    """What all the rules need, from the plan of the whole study.

    `module_config` is the config of a workflow that imports ours as a module, if one does.
    """

    has_plan = True

    def __init__(self, workflow: Any, module_config: dict[str, Any] | None) -> None:
        super().__init__(workflow)
        stop_if_watcher_dies()
        self._is_module = module_config is not None
        # Redrawing must work without the data, and Snakemake names its targets only after this.
        redrawing = "redraw" in sys.argv[1:]
        with _plain_errors():
            if module_config is not None:
                self._request = StudyRequest.of([], module_config)
            else:
                # We read the files again ourselves: Snakemake's reader lets a repeated key pass.
                files = list(map(Path, workflow.config_settings.configfiles))
                self._request = StudyRequest.of(files, workflow.config_settings.config)
            file = self._request.load()
            self.plan = Plan(file, Path("results", slug(file.study.name)))
            self._gathers = {} if redrawing else self.plan.gather_selected()

        # The folders and files that the rules name.
        self.results = str(self.plan.results)
        self.runs = str(self.plan.runs)
        self.name_pattern = re.escape(self.plan.results.name)
        self.description = str(self.plan.describe().result)
        self.gathers = {slug(name): job for name, job in self._gathers.items()}
        self.gathered = [self.description, *(str(job.result) for job in self.gathers.values())]
        self.curves = [f"{self.results}/curves/{name}.csv" for name in self.gathers]
        self.choices = [str(job.result) for job in self._jobs_of("choose")]

        for note in self.plan.folders.rerun_notes():
            print(note, file=sys.stderr)
        gc.freeze()  # else every collection during Snakemake's planning walks through all of this

    @cached_property
    def _invocation(self) -> Invocation:
        """Made once Snakemake plans: only then are its targets and its executor known."""
        return Invocation(self._workflow, self.plan, self._request, self._gathers, self._is_module)

    def _jobs_of(self, stage: str) -> list[Any]:
        return [job for job in self.plan.jobs.values() if job.record.stage == stage]

    def _job(self, stage: str, wildcards: Any) -> Any:
        folder = self.plan.runs / stage / wildcards.job
        with _plain_errors():
            if folder not in self._invocation.jobs:
                raise DstormError(f"the study has no job {folder}: `dstorm status` lists its runs")
        return self._invocation.jobs[folder]

    def needs(self, stage: str) -> InputFunction:
        """The inputs of a rule that does all jobs of a stage."""
        return lambda wildcards: self._inputs(self._job(stage, wildcards))

    def needs_of(self, job: Job) -> InputFunction:
        """The inputs of a rule that does just this job."""
        return lambda wildcards: self._inputs(job)

    def _inputs(self, job: Job) -> list[Any]:
        if self._is_module and not self._workflow.dryrun and self._invocation.pending:
            self.start()  # a module's `onstart` is never called
        if isinstance(job.record, records.Gather | records.Describe) and not job.result.exists():
            # Curves and tables keep their paths when the study changes. Snakemake would take one
            # that exists for up to date, however many of its inputs are missing.
            with _plain_errors():
                internals.force(self._workflow, job.result)
        files = [str(need.result) for need in self._invocation.needs(job)]
        if job.follows_dates() or self._invocation.forced:
            return files
        return list(map(ancient, files))

    def _from_execution(self, stage: str, amount: Callable[[Execution], Any]) -> Any:
        """One value if all jobs agree on it, since Snakemake is slow to call functions."""
        values = {amount(job.record.execution) for job in self._jobs_of(stage)}
        if len(values) == 1:
            return values.pop()
        return lambda wildcards: amount(self._job(stage, wildcards).record.execution)

    def _gpus(self, stage: str) -> Any:
        if not self._workflow.resource_settings.nodes:  # a cluster's executor always has `--jobs`
            return self._from_execution(stage, partial(resources.gpus, has_gpus=lambda: True))

        def has_gpus() -> bool:
            if not self._invocation.submits_to_cluster:
                return True
            partition = internals.slurm_partition(self._workflow, records.RULES[stage])
            return resources.partition_has_gpus(partition)

        return lambda wildcards: resources.gpus(
            self._job(stage, wildcards).record.execution, has_gpus
        )

    def refuse_prefix(self, describe_rule: Any) -> None:
        """An importing workflow's `prefix` would move the rules' files, but not the jobs' own."""
        with _plain_errors():
            if describe_rule and str(describe_rule.output[0]) != self.description:
                raise DstormError("as a module, dstorm takes no `prefix`: give the study a `name`")

    def start(self, logs: Any = ()) -> None:
        with _plain_errors():
            self._invocation.start(list(map(str, logs)))

    def finish(self) -> None:
        from dstorm.analysis.draw import terminal_summary

        self._invocation.end()
        if all(Path(path).exists() for path in self.gathered):
            folder = self.plan.results
            if has_left_callers_folder():  # under --dir, a relative path would mislead
                folder = folder.absolute()
            with _plain_errors():
                print(terminal_summary(folder), flush=True)

    def fail(self) -> None:
        self._invocation.end()
        self._invocation.report_failures()


class ModuleRunRules(StudyRules):
    """For a cluster job of a workflow that imports ours.

    Its own rules may name any of ours, so all must exist. Runs still use their stored settings.
    """

    needs = RunRules.needs
    _from_execution = RunRules._from_execution
    _gpus = RunRules._gpus

    def _inputs(self, job: Job) -> list[Any]:
        return []


def rules_for(workflow: Any, config: dict[str, Any], module: str | None) -> RunRules:
    """`module` is the name under which another workflow imports ours."""
    if not workflow.remote_exec:
        return StudyRules(workflow, config if module else None)
    # This is a cluster job. The fork server and GPU slots that it inherits are the login node's.
    os.environ.pop(FOLDER_VARIABLE, None)
    os.environ.pop(SLOTS_VARIABLE, None)
    os.environ[SUBMITTED_VARIABLE] = "1"
    return ModuleRunRules(workflow, config) if module else RunRules(workflow)
