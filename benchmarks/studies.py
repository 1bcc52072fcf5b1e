"""What a study of many short runs takes as a whole, by the wall and on all cores.

python benchmarks/studies.py [--against CHECKOUT] [--tenfold] [--seeds N]
"""

import argparse
import csv
import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from importlib.util import find_spec
from pathlib import Path
from statistics import mean, median
from tempfile import TemporaryDirectory, TemporaryFile
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
DSTORM = [Path(sys.executable).with_name("dstorm"), "run"]
STEPS = [number / 10 for number in range(1, 11)]
SEEDS, AGENTS, BATCH, L1, ITERATIONS, RECORD_EVERY = 80, 8, 8, 0.01, 500, 25
DRY = ["--", "--dry-run"]
Row = tuple[str, str, str, str]


class Usage(NamedTuple):
    seconds: float
    megabytes: float
    """The peak of the command and of Snakemake. The jobs are forked elsewhere, and do not count."""


def usage_of(
    command: Sequence[object], folder: Path, checkout: Path = ROOT, expected: str = ""
) -> Usage:
    """Run a command in `folder`, with the dstorm of `checkout`. It must print `expected`."""
    environment = os.environ | {"PYTHONPATH": str(checkout / "src")}
    with TemporaryFile("w+") as log:
        began = time.perf_counter()
        process = subprocess.Popen(
            list(map(str, command)), cwd=folder, env=environment, stdout=log, stderr=log
        )
        _, status, used = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        seconds = time.perf_counter() - began
        log.seek(0)
        output = log.read()
        if process.returncode or expected not in output:
            raise RuntimeError(f"{' '.join(map(str, command))} failed:\n{output[-2000:]}")
    return Usage(seconds, used.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3))


def write_study(parent: Path, name: str, seeds: int) -> Path:
    """A new folder with study.yaml: DSGT on the breast cancer data, for each step and seed."""
    experiment = {
        "data": {"builtin": "breast_cancer", "scale": "standard"},
        "graph": {"kind": "ring", "agents": AGENTS},
        "model": {"kind": "linear"},
        "regularizer": {"kind": "l1", "strength": L1},
        "budget": {"iterations": ITERATIONS},
        "record_every": RECORD_EVERY,
        "methods": {f"step{s}": {"kind": "dsgt", "batch": BATCH, "step": s} for s in STEPS},
    }
    folder = parent / name
    folder.mkdir()
    study = {"seeds": seeds, "experiments": {"cancer": experiment}}
    (folder / "study.yaml").write_text(json.dumps(study))
    return folder


def final_objective(curves: Path) -> float:
    with curves.open() as file:
        last_rows = (row for row in csv.DictReader(file) if int(row["iteration"]) == ITERATIONS)
        return mean(float(row["objective"]) for row in last_rows)


def row(figure: str, ours: float, other: str, theirs: float, unit: str = "s") -> Row:
    return figure, f"{ours:.1f} {unit}", f"{other} {theirs:.1f} {unit}", f"{ours / theirs:.2f}×"


def beside_jax(folder: Path, seeds: int, ours: Usage) -> Row:
    """Both start from nothing and end with their curves stored. dstorm also draws its report."""
    peer = [sys.executable, Path(__file__).with_name("study_peer.py"), seeds, "peer.csv"]
    theirs = usage_of(peer, folder)
    expected = final_objective(folder / "peer.csv")
    # Their splits of the data differ, which moves the optimum by a few per cent.
    if abs(final_objective(folder / "results/study/curves/cancer.csv") / expected - 1) > 0.1:
        raise RuntimeError("JAX and dstorm disagree")
    figure = f"A study of {seeds * len(STEPS):,} runs of {ITERATIONS} iterations"
    return row(figure, ours.seconds, "one JAX script", theirs.seconds)


def planning(folder: Path, against: Path | None) -> Iterator[Row]:
    """Beside another checkout, or else beside Snakemake with a workflow that does nothing."""
    (folder / "empty.smk").write_text("rule all:\n    input: []\n")
    empty = [sys.executable, "-m", "snakemake", "--snakefile=empty.smk", "--cores=1"]
    for figure, command, expected, rounds in (
        ("That study again, with nothing to do", [*DSTORM, "study.yaml"], "Nothing to be done", 3),
        ("A dry run of `fair`", [*DSTORM, "fair", *DRY], "dry-run", 1),
    ):
        ours, theirs = [], []
        for _ in range(rounds):
            ours.append(usage_of(command, folder, ROOT, expected).seconds)
            if against:
                theirs.append(usage_of(command, folder, against, expected).seconds)
            else:
                theirs.append(usage_of(empty, folder).seconds)
        other = against.name if against else "an empty workflow"
        yield row(figure, median(ours), other, median(theirs))


def growth(figure: str, few: Usage, many: Usage) -> Iterator[Row]:
    yield row(figure, many.seconds, "a tenth of them", few.seconds)
    yield row("The same: peak memory", many.megabytes, "a tenth of them", few.megabytes, "MB")


def studies(
    seeds: int = SEEDS, against: Path | None = None, tenfold: bool = False
) -> Iterator[Row]:
    if not find_spec("jax"):
        raise RuntimeError('it needs JAX: pip install -e ".[benchmark]"')
    command = [*DSTORM, "study.yaml"]
    runs = 10 * seeds * len(STEPS)
    with TemporaryDirectory() as scratch:
        first, few, many = (
            write_study(Path(scratch), name, count)
            for name, count in (("first", 1), ("few", seeds), ("many", 10 * seeds))
        )
        usage_of([*command, "--", "gather_cancer"], first)  # which compiles any kernel
        dry_runs = [usage_of([*command, *DRY], folder) for folder in (few, many)]
        whole = usage_of(command, few)
        yield beside_jax(few, seeds, whole)
        yield from planning(few, against)
        yield from growth(f"A dry run of {runs:,} such runs", *dry_runs)
        if tenfold:
            yield from growth(f"A study of {runs:,} such runs", whole, usage_of(command, many))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--against", type=Path, help="another checkout, to compare planning with")
    parser.add_argument("--tenfold", action="store_true", help="also train ten times the runs")
    parser.add_argument("--seeds", type=int, default=SEEDS, help="for each of ten steps")
    given = parser.parse_args()
    if given.against and not (given.against / "src/dstorm").is_dir():
        parser.error(f"{given.against} is no checkout of dstorm")
    print("| Figure | dstorm | Compared with | Ratio |\n" + "|---" * 4 + "|")
    for cells in studies(given.seeds, given.against and given.against.resolve(), given.tenfold):
        print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
