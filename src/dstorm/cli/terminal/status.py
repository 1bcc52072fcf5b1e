"""`dstorm status` and `dstorm clean`: a study's runs, and those that it no longer names."""

import shutil
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

from dstorm.base.errors import DstormError
from dstorm.base.io.files import locked, slug
from dstorm.base.io.text import one_line
from dstorm.jobs import records, state
from dstorm.jobs.former_experiments import former_experiments, remove_experiments
from dstorm.jobs.planning.plan import Plan
from dstorm.study.load import load_study

STATE_WIDTH = 12
MAX_TITLE_WIDTH = 50


def _plan(study: Path, only: Sequence[str], root: Path) -> Plan:
    file = load_study([study], only=only)
    plan = Plan(file, root / "results" / slug(file.study.name))
    plan.gather_selected()
    return plan


def status(study: Path, only: Sequence[str], root: Path) -> Iterator[str]:
    """A line for each run, with its state and folder, and then the totals."""
    runs = [job for job in _plan(study, only, root).jobs.values() if job.is_run()]
    states = [state.read(job.result) for job in runs]
    titles = [one_line(job.title()) for job in runs]
    title_width = min(MAX_TITLE_WIDTH, max(map(len, titles), default=0))
    for job, now, title in zip(runs, states, titles, strict=True):
        is_partly_done = now.name != "done" and now.spent
        shown = f"{now.name} {now.spent:.0%}" if is_partly_done else now.name
        yield f"{shown:{STATE_WIDTH}} {title:{title_width}}  {job.folder}"
        if now.name == "failed":
            yield f"{'':{STATE_WIDTH}} {one_line(state.log_summary(job.folder)):.300}"
    counts = Counter(now.name for now in states)
    yield f"{len(runs)} runs: " + ", ".join(f"{count} {name}" for name, count in counts.items())


def clean(study: Path, root: Path, remove: bool) -> Iterator[str]:
    """A line for each job folder and experiment that the study no longer names, and totals."""
    plan = _plan(study, (), root)
    in_use = {*plan.folders.work_folders, *plan.jobs}
    stored = [
        path.parent
        for stage in records.RULES
        for path in (plan.runs / stage).rglob(records.SETTINGS_FILE)
    ]
    stale = {folder: _megabytes(folder) for folder in sorted(stored) if folder not in in_use}
    former = former_experiments(plan)
    with ExitStack() as locks:
        if remove:
            busy = f"a Snakemake is running in {plan.results}: wait for it"
            for experiment_lock in plan.runs.glob("[!.]*.lock"):
                locks.enter_context(locked(experiment_lock, busy))
        for folder, size in stale.items():
            if remove:
                _remove(folder, plan.runs)
            yield f"{size:9.2f} MB  {folder}"
        if remove and former:
            remove_experiments(plan, former)
    for name in former:
        fate = "its results are removed" if remove else "add --remove to delete its results"
        yield f"The experiment {one_line(name)} has left the study: {fate}."
    total = f"{len(stale)} folder(s) that the study no longer names, {sum(stale.values()):.1f} MB"
    if not stale:
        yield "The study names every stored run."
    elif remove:
        yield f"Removed {total}."
    else:
        yield f"{total}. Add --remove to delete them."


def _megabytes(folder: Path) -> float:
    return sum(path.lstat().st_size for path in folder.rglob("*")) / 1e6


def _remove(folder: Path, runs: Path) -> None:
    """Remove a job's folder, and the folders of its method and experiment if they are now empty."""
    try:
        shutil.rmtree(folder)
    except OSError as error:
        raise DstormError(f"cannot remove {folder}: {error.strerror or error}") from error
    for parent in folder.relative_to(runs).parents[:-2]:
        with suppress(OSError):
            (runs / parent).rmdir()
