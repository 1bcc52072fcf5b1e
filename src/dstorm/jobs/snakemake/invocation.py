"""One call of Snakemake on a study: what it is to run, and what comes before and after."""

import os
import shutil
import subprocess
import sys
import time
import uuid
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from dstorm.base.errors import DstormError
from dstorm.base.io.files import locked, slug
from dstorm.jobs import records, state
from dstorm.jobs.planning.packs import pack
from dstorm.jobs.planning.plan import Job, Plan
from dstorm.jobs.processes.fork_server.client import HOME
from dstorm.jobs.processes.fork_server.socket_folder import warm_jobs
from dstorm.jobs.processes.gpu_slots import share_gpus
from dstorm.jobs.records import RULES
from dstorm.jobs.snakemake import internals, reporting
from dstorm.jobs.snakemake.request import Request


class Call:
    def __init__(
        self, workflow: Any, plan: Plan, request: Request, gathers: dict[str, Job]
    ) -> None:
        self.workflow, self.plan, self.request, self.gathers = workflow, plan, request, gathers
        self.name, self.remote = uuid.uuid4().hex, workflow.non_local_exec
        self.forced = _forced(plan, workflow.dag_settings)
        self.pending = {
            folder: job
            for folder, job in plan.jobs.items()
            if folder in self.forced or not job.result.exists()
        }
        at_once = workflow.resource_settings.nodes
        self.packs = (
            pack([*self.pending.values()], plan.runs, at_once, self.name) if self.remote else {}
        )
        self.jobs = plan.jobs | {shared.folder: shared for shared in self.packs.values()}
        self.watched: list[reporting.Watched] = []
        self._held, self._started = ExitStack(), False

    def needs(self, job: Job) -> list[Job]:
        return list(
            {id(one): one for one in (self.packs.get(n.folder, n) for n in job.needs)}.values()
        )

    def start(self, logs: list[str], planning: bool) -> None:
        """Before the first job: check against the data, and give each job its settings."""
        if self._started:
            return
        self._started = True
        if int(os.environ.get("SLURM_STEP_NUM_TASKS", 1)) > 1:
            raise DstormError(
                "srun started this workflow once for each of its tasks: start it without srun, or"
                " with `srun -n 1`. It starts the ranks of each run itself"
            )
        internals.lift_default_rate_limit(self.workflow)
        self._held.enter_context(warm_jobs())
        share_gpus(os.environ[HOME])
        if not self.gathers:
            return
        self._check_against_data()
        # In place of Snakemake's lock, which would outlive a killed Snakemake.
        for name in map(slug, self.gathers):
            busy = f"another Snakemake is running the experiment {name} in {self.plan.results}"
            self._held.enter_context(locked(self.plan.runs / f"{name}.lock", busy))
        for job in self.jobs.values():
            if job.folder in self.forced and isinstance(job.record, records.Run):
                job = replace(job, record=job.record.model_copy(update={"forced": self.name}))
            job.write_settings()
            # Snakemake fails a job whose input is dated later than its output.
            if job.result.exists() and job.result.stat().st_mtime > time.time():
                job.result.touch()
        outputs = None if planning else internals.planned_outputs(self.workflow)
        for job in self.jobs.values():
            made = self.packs.get(job.folder, job).result
            if str(made) in outputs if outputs else job.folder in self.pending:
                if state.read(job.result).name == "failed":
                    state.note(job.folder, state="waiting")
                self.watched.append(reporting.Watched.of(job.result, job.title(), job.is_run()))
        reporting.publish(self.plan.file.study.name, self.watched, self.plan.reruns(), logs)

    def _check_against_data(self) -> None:
        """As a job, which warms the server, and keeps torch out of Snakemake's own process."""
        if unfinished := [name for name, job in self.gathers.items() if not job.result.exists()]:
            asked = Path(os.environ[HOME], "request.json")
            asked.write_text(self.request.model_copy(update={"only": unfinished}).model_dump_json())
            builtin = any(self.plan.experiments[name].data.builtin for name in unfinished)
            stage = "check-builtin" if builtin else "check"
            if subprocess.run([sys.executable, "-Pm", "dstorm.jobs", stage, asked]).returncode:
                self.end()
                raise DstormError  # it has said why

    def end(self) -> None:
        self._held.close()
        for shared in self.packs.values():
            if shared.result.exists() or not (shared.folder / state.LOG).exists():
                shutil.rmtree(shared.folder, ignore_errors=True)

    def report_failures(self) -> None:
        if not reporting.is_watched():
            print(*reporting.failures(self.watched), sep="\n", file=sys.stderr, flush=True)


def _forced(plan: Plan, settings: Any) -> set[Path]:
    """The folders of the jobs that the command line forces, and of all that follow from them."""
    named = {*settings.forcerun, *(settings.targets if settings.forcetargets else ())}
    folders = {Path(os.path.relpath(name)).parent for name in named}
    # A module's rules may have gained a prefix.
    stages = {
        stage
        for stage, rule in RULES.items()
        if settings.forceall
        or any(str(name) == rule or str(name).endswith(f"_{rule}") for name in named)
    }
    forced: set[Path] = set()
    for folder, job in plan.jobs.items() if named or stages else ():  # in the order of their needs
        follows = any(need.folder in forced for need in job.needs)
        if follows or folder in folders or job.record.stage in stages:
            forced.add(folder)
    return forced
