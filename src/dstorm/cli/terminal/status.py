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
from dstorm.jobs.planning.plan import Plan
from dstorm.study.load import load_study


def _plan(study: Path, only: Sequence[str], root: Path) -> Plan:
    file = load_study([study], only=only)
    plan = Plan(file, root / "results" / slug(file.study.name))
    plan.gather_selected()
    return plan


def status(study: Path, only: Sequence[str], root: Path) -> Iterator[str]:
    runs = [job for job in _plan(study, only, root).jobs.values() if job.is_run()]
    states, titles = [state.read(job.result) for job in runs], [one_line(j.title()) for j in runs]
    for job, now, title in zip(runs, states, titles, strict=True):
        begun = now.name != "done" and now.spent
        word = f"{now.name} {now.spent:.0%}" if begun else now.name
        yield f"{word:12} {title:{min(50, max(map(len, titles)))}}  {job.folder}"
        if now.name == "failed":
            yield f"{'':12} {one_line(state.last_words(job.folder)):.300}"
    counts = Counter(now.name for now in states)
    yield f"{len(runs)} runs: " + ", ".join(f"{count} {name}" for name, count in counts.items())


def clean(study: Path, root: Path, remove: bool) -> Iterator[str]:
    plan = _plan(study, (), root)
    named = {*plan.folders.homes, *plan.jobs}
    stored = (
        path.parent
        for stage in records.RULES
        for path in (plan.runs / stage).rglob(records.SETTINGS_FILE)
    )
    stale = {folder: _megabytes(folder) for folder in sorted(stored) if folder not in named}
    with ExitStack() as locks:
        for lock in plan.runs.glob("[!.]*.lock") if remove else ():
            locks.enter_context(
                locked(lock, f"a Snakemake is running in {plan.results}: wait for it")
            )
        for folder, size in stale.items():
            if remove:
                _remove(folder, plan.runs)
            yield f"{size:9.2f} MB  {folder}"
    total = f"{len(stale)} folder(s) that the study no longer names, {sum(stale.values()):.1f} MB"
    if not stale:
        yield "The study names every stored run."
    else:
        yield f"Removed {total}." if remove else f"{total}. Add --remove to delete them."


def _megabytes(folder: Path) -> float:
    return sum(path.lstat().st_size for path in folder.rglob("*")) / 1e6


def _remove(folder: Path, runs: Path) -> None:
    try:
        shutil.rmtree(folder)
    except OSError as error:
        raise DstormError(f"cannot remove {folder}: {error.strerror or error}") from error
    for parent in folder.relative_to(runs).parents[:-2]:
        with suppress(OSError):  # unless it is empty
            (runs / parent).rmdir()
