"""Where a job lies: its folder ends in a digest, under the names of its experiment and method.

Names are not part of the digest, so an equal job may be found under other names.
"""

import os
import shutil
from collections import Counter, defaultdict
from functools import cache
from pathlib import Path
from typing import Any

from dstorm.base.io.files import atomic, digest, read_json
from dstorm.jobs import records, state
from dstorm.jobs.planning.corrections import CORRECTIONS

NAMED_STAGES = ("tune", "choose", "train")
_TIMING = ("ranks", "device", "threads", "fast_paths")
"""Runs that differ in these differ in `seconds`, so neither can stand in for the other."""


def stored_settings(folder: Path) -> dict[str, Any]:
    path = folder / records.SETTINGS_FILE
    return read_json(path) if path.exists() else {}


def write_settings(folder: Path, record: records.Record) -> None:
    stored = stored_settings(folder)
    made_after = stored.get("corrections", 0) if stored else len(CORRECTIONS)
    document = record.model_dump(mode="json") | {"corrections": made_after}
    if stored != {"format": records.FORMAT, **document}:
        records.write(folder / records.SETTINGS_FILE, document)


def timing(execution: dict[str, Any]) -> tuple[Any, ...]:
    return tuple(execution.get(key) for key in _TIMING)


class Folders:
    def __init__(self, runs: Path) -> None:
        self.runs = runs
        self.homes: dict[Path, Path] = {}
        """For each job's folder by name, the folder in which its work is done."""
        self._claimed: dict[tuple[Any, ...], Path] = {}
        self._reasons: dict[Path, str] = {}
        self._stored = cache(self._by_last_name)

    def place(self, record: records.Record, names: list[str], key: str, imports: set[Path]) -> Path:
        def named(key: str) -> Path:
            return self.runs.joinpath(record.stage, *names[:-1], "-".join([*names[-1:], key]))

        def home(key: str) -> Path:
            return self._home(named(key), record)

        if imports and not _ran_this_code(home(key), record, imports):
            earlier, key = home(key), digest([key, sorted(record.code[one] for one in imports)])
            if (earlier / record.result).exists():
                self._reasons[home(key) / record.result] = "a module that its code imports is newer"
        for number, (stage, reason, affects) in enumerate(CORRECTIONS):
            if isinstance(record, stage):
                stored, anew = stored_settings(home(key)), digest([key, number])
                older = stored and stored.get("corrections", 0) <= number
                if home(anew).exists() or (older and affects(record, home(key))):
                    key = anew
                    self._reasons[home(key) / record.result] = reason
        found = self.homes.setdefault(named(key), home(key))
        if record.stage in NAMED_STAGES:
            self._claimed.setdefault(_equals(found, record), found)
        return found

    def reruns(self) -> list[str]:
        """Why jobs that an earlier dstorm ran are to run again."""
        counts = Counter(why for result, why in self._reasons.items() if not result.exists())
        return [f"{count} stored job(s) will run again: {why}" for why, count in counts.items()]

    def _home(self, own: Path, record: records.Record) -> Path:
        """The job's own folder, unless an equal job has come further, or was planned first."""
        if own in self.homes:
            return self.homes[own]
        if record.stage not in NAMED_STAGES or (own / record.result).exists():
            return own
        wanted = _equals(own, record)
        twins = [
            twin
            for twin in self._stored(record.stage).get(own.name, [])
            if twin != own and _timing_of(twin) in (None, wanted[2:])
        ]
        choices = [
            *(twin for twin in twins if (twin / record.result).exists()),
            *filter(None, [self._claimed.get(wanted)]),
            *(one for one in (own, *twins) if twins and state.checkpoints(one)),
        ]
        return choices[0] if choices else own

    def _by_last_name(self, stage: str) -> dict[str, list[Path]]:
        found = defaultdict(list)
        for folder in sorted(self.runs.glob(f"{stage}/*/*/*")):
            found[folder.name].append(folder)
        return found


def _timing_of(folder: Path) -> tuple[Any, ...] | None:
    execution = stored_settings(folder).get("execution")
    return execution and timing(execution)


def _equals(folder: Path, record: Any) -> tuple[Any, ...]:
    return record.stage, folder.name, *timing(dict(record.execution))


def _ran_this_code(folder: Path, record: records.Record, imports: set[Path]) -> bool:
    """Format 1 left imported modules out of the digest. Its jobs stand until one is edited."""
    if not (stored := stored_settings(folder)):
        return False
    if "code" in stored:
        return sorted(stored["code"].values()) == sorted(record.code.values())
    result = folder / record.result
    made = (result if result.exists() else folder / records.SETTINGS_FILE).stat().st_mtime
    return all(file.stat().st_mtime <= made for file in imports)


def copy_job(home: Path, own: Path) -> None:
    """Give a finished job a second folder. Its tensors take no more space, where links work."""
    if not home.is_dir():
        return
    results = (records.Train.result, records.Tune.result, records.Choose.result)
    files = [path for path in home.rglob("*") if path.is_file() and path.name[0] != "."]
    for file in sorted(files, key=lambda path: path.name in results):
        link_or_copy(file, own / file.relative_to(home))


def link_or_copy(file: Path, to: Path) -> None:
    with atomic(to) as scratch:
        try:
            # Tensor files are only ever replaced whole, so a link is as good as a copy.
            (os.link if file.suffix == ".safetensors" else shutil.copy2)(file, scratch)
        except OSError:
            shutil.copy2(file, scratch)
