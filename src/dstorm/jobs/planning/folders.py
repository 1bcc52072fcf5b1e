"""Choosing a job's folder, such as runs/train/EXPERIMENT/METHOD/seed0-DIGEST.

The names are not part of the digest. So after a renaming, or in another experiment, an equal job
may exist under other names. The work is then done only there, in the job's *work folder*, and is
copied to its *own folder* when the experiment is gathered.
"""

import os
import shutil
from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

from dstorm.base.io.files import atomic, digest, read_json
from dstorm.jobs import records, state
from dstorm.jobs.files_read import changed_files
from dstorm.jobs.planning.corrections import CORRECTIONS

NAMED_STAGES = ("tune", "choose", "train")
"""The stages whose folders lie under the names of an experiment and a method."""
_SPEED_KEYS = ("ranks", "device", "threads", "fast_paths")


def speed_settings(execution: dict[str, Any]) -> tuple[Any, ...]:
    """The settings that change a run's `seconds`. Runs share their work only if these agree."""
    return tuple(execution.get(key) for key in _SPEED_KEYS)


def stored_settings(folder: Path) -> dict[str, Any]:
    path = folder / records.SETTINGS_FILE
    return read_json(path) if path.exists() else {}


def write_settings(folder: Path, record: records.Record) -> None:
    """Write a job's settings.json, which also says how many corrections preceded the folder."""
    stored = stored_settings(folder)
    corrections = stored.get("corrections", 0) if stored else len(CORRECTIONS)
    document = record.model_dump(mode="json") | {"corrections": corrections}
    if stored != {"format": records.FORMAT, **document}:
        records.write(folder / records.SETTINGS_FILE, document)


class Folders:
    """The folders of one plan's jobs, under `runs`."""

    def __init__(self, runs: Path) -> None:
        self.runs = runs
        self.work_folders: dict[Path, Path] = {}
        """Each job's work folder, by its own folder. Mostly the two are the same."""
        self._first_planned: dict[tuple[Any, ...], Path] = {}
        self._rerun_reasons: dict[Path, str] = {}
        self._stored_folders = cache(self._find_stored_folders)

    def assign(
        self, record: records.Record, names: Sequence[str], key: str, imported: set[Path]
    ) -> Path:
        """The work folder of a job with the digest `key`, whose code imports these user's files.

        The digest changes if the stored result under it is out of date.
        """

        stage_name = record.stage

        def last_name(key: str) -> str:
            return "-".join([*names[-1:], key])

        @cache
        def own_folder(key: str) -> Path:
            return self.runs.joinpath(stage_name, *names[:-1], last_name(key))

        @cache
        def work_folder(key: str) -> Path:
            return self._work_folder(own_folder(key), record)

        def is_stored(key: str) -> bool:
            """Most runs have no corrected folder, which one listing of their stage can tell."""
            if stage_name in NAMED_STAGES and last_name(key) not in self._stored_folders(
                stage_name
            ):
                return False
            return work_folder(key).exists()

        if imported and not _ran_this_code(work_folder(key), record, imported):
            was_done = (work_folder(key) / record.result).exists()
            key = digest([key, sorted(record.code[file] for file in imported)])
            if was_done:
                reason = "a module that its code imports is newer"
                self._rerun_reasons[work_folder(key) / record.result] = reason

        stored = stored_settings(work_folder(key)) if is_stored(key) else {}
        nothing_is_stored = stage_name in NAMED_STAGES and not self._stored_folders(stage_name)
        for number, (stage, reason, affects) in enumerate(CORRECTIONS):
            if nothing_is_stored or not isinstance(record, stage):
                continue
            is_older = stored and stored.get("corrections", 0) <= number
            new_key = digest([key, number])
            if is_stored(new_key) or (is_older and affects(record, work_folder(key))):
                key = new_key
                stored = stored_settings(work_folder(key))
                self._rerun_reasons[work_folder(key) / record.result] = reason

        if isinstance(record, records.Prepare) and record.code:
            changed = changed_files(work_folder(key), record.study_folder)
            if changed:
                return self.assign(record, names, digest([key, changed]), imported=set())

        folder = self.work_folders.setdefault(own_folder(key), work_folder(key))
        if record.stage in NAMED_STAGES:
            self._first_planned.setdefault(_sharing_key(folder, record), folder)
        return folder

    def copies_for(self, experiment: str) -> dict[Path, Path]:
        """The part of `work_folders` that lies under this name and is done by equal jobs."""
        return {
            own: work
            for own, work in self.work_folders.items()
            if own != work and own.parents[1].name == experiment
        }

    def rerun_notes(self) -> list[str]:
        """Lines that tell the user why jobs that an earlier dstorm ran are to run again."""
        counts = Counter(why for result, why in self._rerun_reasons.items() if not result.exists())
        return [f"{count} stored job(s) will run again: {why}" for why, count in counts.items()]

    def _work_folder(self, own: Path, record: Any) -> Path:
        """The job's own folder, unless an equal job is done, was planned first, or has begun."""
        if own in self.work_folders:
            return self.work_folders[own]
        if record.stage not in NAMED_STAGES or (own / record.result).exists():
            return own
        speed = speed_settings(vars(record.execution))
        equal_jobs = [
            folder
            for folder in self._stored_folders(record.stage).get(own.name, [])
            if folder != own and _stored_speed(folder) in (None, speed)
        ]
        for folder in equal_jobs:
            if (folder / record.result).exists():
                return folder
        if planned := self._first_planned.get(_sharing_key(own, record)):
            return planned
        if equal_jobs:
            for folder in (own, *equal_jobs):
                if state.checkpoints(folder):
                    return folder
        return own

    def _find_stored_folders(self, stage: str) -> dict[str, list[Path]]:
        """The folders of a stage that are on the disk, by the last part of their path."""
        found = defaultdict(list)
        for folder in sorted(self.runs.glob(f"{stage}/*/*/*")):
            found[folder.name].append(folder)
        return found


def _stored_speed(folder: Path) -> tuple[Any, ...] | None:
    execution = stored_settings(folder).get("execution")
    return speed_settings(execution) if execution else None


def _sharing_key(folder: Path, record: Any) -> tuple[Any, ...]:
    """What two jobs have in common if one can do the other's work."""
    return record.stage, folder.name, speed_settings(vars(record.execution))


def _ran_this_code(folder: Path, record: records.Record, imported: set[Path]) -> bool:
    """Format 1 left imported modules out of the digest. Its jobs stand until one is edited."""
    stored = stored_settings(folder)
    if not stored:
        return False
    if "code" in stored:
        return sorted(stored["code"].values()) == sorted(record.code.values())
    result = folder / record.result
    made_at = (result if result.exists() else folder / records.SETTINGS_FILE).stat().st_mtime
    return all(file.stat().st_mtime <= made_at for file in imported)


def copy_job(source: Path, target: Path) -> None:
    """Give a finished job a second folder. Its tensors take no more space, where links work."""
    if not source.is_dir():
        return
    results = (records.Train.result, records.Tune.result, records.Choose.result)
    files = [path for path in source.rglob("*") if path.is_file() and path.name[0] != "."]
    # The result comes last, so that a copy that is cut short does not count as done.
    for file in sorted(files, key=lambda path: path.name in results):
        link_or_copy(file, target / file.relative_to(source))


def link_or_copy(source: Path, target: Path) -> None:
    """Tensor files are only ever replaced whole, so for them a hard link is as good as a copy."""
    duplicate = os.link if source.suffix == ".safetensors" else shutil.copy2
    with atomic(target) as scratch:
        try:
            duplicate(source, scratch)
        except OSError:
            shutil.copy2(source, scratch)
