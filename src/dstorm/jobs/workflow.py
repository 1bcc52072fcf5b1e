"""What the Snakemake rules ask of a study, so that they need no logic of their own."""

import gc
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from dstorm.base.errors import DstormError
from dstorm.base.files import locked, slug
from dstorm.jobs.plan import Plan
from dstorm.jobs.shipped import find_study
from dstorm.study.load import load_study
from dstorm.training.run_options import Execution

ByWildcards = Callable[[Any], Any]


@contextmanager
def _plain_errors() -> Iterator[None]:
    """Snakemake would put a traceback around any exception, SystemExit included."""
    try:
        yield
    except DstormError as error:
        sys.stdout.flush()
        print(f"error: {error}", file=sys.stderr, flush=True)
        os._exit(1)


class StudyWorkflow:
    def __init__(self, workflow: Any) -> None:
        self._workflow, self._locks = workflow, ExitStack()
        # The study is read again by our own rules: Snakemake's reader lets a repeated key pass.
        changes = dict(workflow.config_settings.config)
        study, only = changes.pop("study", None), changes.pop("only", [])
        only = only if isinstance(only, list) else [name.strip() for name in str(only).split(",")]
        # Redrawing must work without the data, and Snakemake names its targets only after this.
        redrawing = "redraw" in sys.argv[1:]
        with _plain_errors():
            paths = [Path(path) for path in workflow.config_settings.configfiles]
            if study or not paths:
                paths.insert(0, find_study(str(study or "demo")))
            self.file = load_study(paths, changes, list(map(str, only)))
            self.plan = Plan(self.file, Path("results", slug(self.file.study.name)))
            self._gathers = {} if redrawing else self.plan.gather_selected()
        self.results, self.runs = str(self.plan.results), str(self.plan.runs)
        self.description = str(self.plan.describe().result)
        self.gathers = {slug(name): job for name, job in self._gathers.items()}
        self.gathered = [self.description, *(str(job.result) for job in self.gathers.values())]
        self.curves = [f"{self.results}/curves/{name}.csv" for name in self.gathers]
        self.choices = [str(job.result) for job in self._jobs_of("choose")]
        for reason in self.plan.reruns():
            print(reason, file=sys.stderr)
        self._choose_python()
        gc.freeze()  # else every collection during Snakemake's planning walks through all of this

    def _choose_python(self) -> None:
        methods = getattr(self._workflow.deployment_settings, "deployment_method", ())
        in_conda = any(str(method).lower().endswith("conda") for method in methods)
        os.environ.setdefault("DSTORM_PYTHON", "python" if in_conda else sys.executable)
        if in_conda:  # its environments hold the dependencies, but not dstorm itself
            os.environ["PYTHONPATH"] = str(Path(__file__).parents[2])

    def _jobs_of(self, stage: str) -> list[Any]:
        return [job for job in self.plan.jobs.values() if job.record.stage == stage]

    def _job(self, stage: str, wildcards: Any) -> Any:
        return self.plan.jobs[self.plan.runs / stage / wildcards.job]

    def needs(self, stage: str) -> ByWildcards:
        return lambda wildcards: [str(need.result) for need in self._job(stage, wildcards).needs]

    def _by_execution(self, stage: str, ask: Callable[[Execution], Any]) -> Any:
        """One value if all jobs agree on it, since Snakemake is slow to call functions."""
        values = {ask(job.record.execution) for job in self._jobs_of(stage)}
        if len(values) == 1:
            return values.pop()
        return lambda wildcards: ask(self._job(stage, wildcards).record.execution)

    def cores(self, stage: str) -> Any:
        return self._by_execution(stage, lambda run: run.ranks * run.threads)

    def resources(self, stage: str) -> dict[str, Any]:
        """What a cluster grants a run. `launcher` is for a profile to set."""
        read = partial(self._by_execution, stage)
        wishes = {
            "launcher": "auto",
            # With `mpi` set, the Slurm plugin lets us start the tasks. One task must lack it.
            "mpi": read(lambda run: "yes" if run.ranks > 1 else None),
            "tasks": read(lambda run: run.ranks),
            "cpus_per_task": read(lambda run: run.threads),
            "gpu": read(lambda run: None if run.device == "cpu" else run.ranks),
            "tasks_per_gpu": 0,
            "mem_mb": read(lambda run: run.memory_mb * run.ranks),
            "runtime": read(lambda run: run.minutes),
        }
        return {name: value for name, value in wishes.items() if value is not None}

    def start(self) -> None:
        """Before the first job: check against the data, and give each job its settings."""
        if not self._gathers:
            return
        self._lift_default_rate_limit()
        pending = [name for name, job in self._gathers.items() if not job.result.exists()]
        with _plain_errors():
            self.file.check_against_data(pending)
            # In place of Snakemake's lock, which would outlive a killed Snakemake.
            for name in self.gathers:
                busy = f"another Snakemake is running the experiment {name} in {self.results}"
                self._locks.enter_context(locked(self.plan.runs / f"{name}.lock", busy))
            for job in self.plan.jobs.values():
                job.write_settings()

    def _lift_default_rate_limit(self) -> None:
        """Under any limit, each finished job makes Snakemake look through all the waiting ones
        once more in every second, which soon takes a whole core. No flag lifts its default."""
        scheduler = self._workflow.scheduler
        limit = getattr(scheduler, "job_rate_limiter", None)
        if limit and (limit.max_jobs, limit.timespan) == (100, 1):
            scheduler.job_rate_limiter = None

    def finish(self) -> None:
        from dstorm.analysis.draw import terminal_summary

        if all(Path(path).exists() for path in self.gathered):
            with _plain_errors():
                print(terminal_summary(self.plan.results), flush=True)
