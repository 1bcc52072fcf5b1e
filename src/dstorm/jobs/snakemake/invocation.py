"""One invocation of Snakemake on a study: the jobs it is to run, and the steps before and after."""

import atexit
import math
import os
import shutil
import subprocess
import sys
import time
import uuid
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from dstorm.base.errors import DstormError
from dstorm.base.io.files import locked, slug
from dstorm.base.process import torchrun_ranks
from dstorm.jobs import records, state
from dstorm.jobs.planning.job import Job
from dstorm.jobs.planning.plan import Plan
from dstorm.jobs.planning.run_groups import FOLDER, group_locally, group_runs
from dstorm.jobs.processes.fork_server.client import FOLDER_VARIABLE
from dstorm.jobs.processes.fork_server.socket_folder import use_fork_server
from dstorm.jobs.processes.gpu_slots import share_gpus
from dstorm.jobs.snakemake import internals, reporting
from dstorm.jobs.snakemake.request import StudyRequest

WRITING_THREADS = 8
"""Each settings.json waits for the disk, which serves several such waits at once."""


class Invocation:
    """`workflow` is Snakemake's own object. `gathers` has each selected experiment's last job.

    `is_module` says that another workflow imports ours, whose rules may ask for any of our files.
    """

    def __init__(
        self,
        workflow: Any,
        plan: Plan,
        request: StudyRequest,
        gathers: dict[str, Job],
        is_module: bool,
    ) -> None:
        self.workflow = workflow
        self.plan = plan
        self.request = request
        self.gathers = gathers
        self.id = uuid.uuid4().hex
        self.submits_to_cluster = workflow.non_local_exec
        self.forced = _forced_folders(plan, workflow.dag_settings)
        self.pending = {
            folder: job
            for folder, job in plan.jobs.items()
            if folder in self.forced or not job.result.exists()
        }
        self._is_module = is_module
        # Otherwise Snakemake must see every job, to draw it or to serve another workflow's rules.
        self._may_hide_jobs = internals.runs_jobs(workflow) and not is_module
        self.groups = self._group()
        """For each run or partition that shares a job, by its folder, the job of its group."""
        self._settled = self._find_settled() if self._may_hide_jobs else {}
        self.jobs = plan.jobs | {group.folder: group for group in self.groups.values()}
        self._watched: list[reporting.WatchedJob] = []
        self._held = ExitStack()  # the fork server and the locks
        self._started = False
        if self.groups and workflow.dryrun:
            atexit.register(self._list_members)  # Snakemake calls no handler after a dry run

    def _list_members(self) -> None:
        """Name the runs behind the shared jobs that the dry run has shown."""
        outputs = internals.planned_outputs(self.workflow) or set()
        lines = [
            f"    {job.result}"
            for folder, job in self.pending.items()
            if folder in self.groups and str(self.groups[folder].result) in outputs
        ]
        if lines:
            print(f"The jobs under {FOLDER}/ stand for these {len(lines)}:", *lines, sep="\n")

    def _group(self) -> dict[Path, Job]:
        limits = self.workflow.resource_settings
        if self.submits_to_cluster:
            return group_runs([*self.pending.values()], self.plan.runs, limits.nodes, self.id)
        if not self._may_hide_jobs:
            return {}
        # Snakemake gives a file that the command line names a job of its own in any case.
        settings = self.workflow.dag_settings
        named = _folders_of([*settings.targets, *settings.forcerun])
        jobs = [
            job
            for folder, job in self.pending.items()
            if folder not in named and (job.is_run() or folder not in self.forced)
        ]
        return group_locally(jobs, self.plan.runs, limits.cores or 1, self.id)

    def _find_settled(self) -> dict[Path, int]:
        """The jobs that are up to date, as are all before them, with the time of their result."""
        settled: dict[Path, int] = {}
        for folder, job in self.plan.jobs.items():  # each comes after those that it needs
            if folder in self.pending or any(need.folder not in settled for need in job.needs):
                continue
            written = job.result.stat().st_mtime_ns
            if not job.follows_dates() or all(settled[n.folder] <= written for n in job.needs):
                settled[folder] = written
        return settled

    def needs(self, job: Job) -> list[Job]:
        """The jobs that this one waits for, with each grouped run replaced by its group.

        Snakemake takes a millisecond to plan a job, so it is not told of those that are settled.
        One that is newer than this job's own result stays, since it is the reason to run again.
        """
        written = math.inf
        if job.follows_dates() and job.result.exists():
            written = job.result.stat().st_mtime_ns
        needs = [
            self.groups.get(need.folder, need)
            for need in job.needs
            if need.folder not in self._settled or self._settled[need.folder] > written
        ]
        return list({need.folder: need for need in needs}.values())

    def start(self, logs: list[str]) -> None:
        """Before the first job: check the study against the data, and give each its settings."""
        if self._started:
            return
        self._started = True
        if int(os.environ.get("SLURM_STEP_NUM_TASKS", 1)) > 1:
            raise DstormError(
                "srun started this workflow once for each of its tasks: start it without srun, or"
                " with `srun -n 1`. It starts the ranks of each run itself"
            )
        if torchrun_ranks() > 1:
            raise DstormError(
                "torchrun started this workflow once for each of its ranks: start it without"
                " torchrun and set execution.transport to torch, or use `dstorm train` for one run"
            )
        internals.lift_default_rate_limit(self.workflow)
        self._held.enter_context(use_fork_server())
        share_gpus(os.environ[FOLDER_VARIABLE])
        if not self.gathers:
            return
        self._check_against_data()
        self._lock_experiments()
        self._write_settings()
        # In a module, Snakemake does not know yet which files it will make.
        self._watch(None if self._is_module else internals.planned_outputs(self.workflow))
        notes = [*self.plan.file.warnings, *self.plan.folders.rerun_notes()]
        reporting.publish(self.plan.file.study.name, self._watched, notes, logs)

    def _check_against_data(self) -> None:
        """Check in a job, which starts the fork server and keeps torch out of Snakemake."""
        unfinished = [name for name, job in self.gathers.items() if not job.result.exists()]
        if not unfinished:
            return
        path = Path(os.environ[FOLDER_VARIABLE], "request.json")
        path.write_text(self.request.model_copy(update={"only": unfinished}).model_dump_json())
        has_builtin_data = any(self.plan.experiments[name].data.builtin for name in unfinished)
        stage = "check-builtin" if has_builtin_data else "check"
        if subprocess.run([sys.executable, "-Pm", "dstorm.jobs", stage, path]).returncode:
            self.end()
            raise DstormError  # the job has printed the faults

    def _lock_experiments(self) -> None:
        """These locks replace Snakemake's own, which would outlive a killed Snakemake."""
        for name in map(slug, self.gathers):
            busy = f"another Snakemake is running the experiment {name} in {self.plan.results}"
            self._held.enter_context(locked(self.plan.runs / f"{name}.lock", busy))

    def _write_settings(self) -> None:
        with ThreadPoolExecutor(WRITING_THREADS) as pool:
            list(pool.map(self._write_settings_of, self.jobs.values()))

    def _write_settings_of(self, job: Job) -> None:
        if job.folder in self.forced and job.is_run():
            job = replace(job, record=job.record.model_copy(update={"forced": self.id}))
        job.write_settings()
        # Snakemake fails a job whose input is dated later than its output.
        if job.result.exists() and job.result.stat().st_mtime > time.time():
            job.result.touch()

    def _watch(self, outputs: set[str] | None) -> None:
        """List the jobs that make these files; or without them, all pending jobs."""
        for job in self.jobs.values():
            output = self.groups.get(job.folder, job).result
            will_run = str(output) in outputs if outputs else job.folder in self.pending
            if will_run:
                if state.read(job.result).name == "failed":
                    state.update(job.folder, state="waiting")
                self._watched.append(reporting.WatchedJob.of(job))

    def end(self) -> None:
        """End the fork server, free the locks, and remove groups' folders.

        That of a failed cluster job stays, since its log may have the only word from the cluster.
        """
        self._held.close()
        for group in {group.folder: group for group in self.groups.values()}.values():
            has_failed = (group.folder / state.LOG).exists() and not group.result.exists()
            if not (has_failed and self.submits_to_cluster):
                shutil.rmtree(group.folder, ignore_errors=True)

    def report_failures(self) -> None:
        if not reporting.is_watched():  # else `dstorm run` reports them
            print(*reporting.failures(self._watched), sep="\n", file=sys.stderr, flush=True)


def _folders_of(files: Iterable[Any]) -> set[Path]:
    return {Path(os.path.relpath(file)).parent for file in files}


def _forced_folders(plan: Plan, dag_settings: Any) -> set[Path]:
    """The folders of the jobs that the command line forces, and of all that follow from them."""
    names = set(map(str, dag_settings.forcerun))  # of rules and of files
    if dag_settings.forcetargets:
        names.update(map(str, dag_settings.targets))
    if not names and not dag_settings.forceall:
        return set()
    folders = _folders_of(names)
    stages = {
        stage
        for stage, rule in records.RULES.items()
        # A module's rules may have gained a prefix.
        if dag_settings.forceall or any(name == rule or name.endswith(f"_{rule}") for name in names)
    }
    forced: set[Path] = set()
    for folder, job in plan.jobs.items():  # each comes after those that it needs
        follows = any(need.folder in forced for need in job.needs)
        if follows or folder in folders or job.record.stage in stages:
            forced.add(folder)
    return forced
