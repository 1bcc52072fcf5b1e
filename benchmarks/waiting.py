"""`python benchmarks/waiting.py`: what one more tiny run adds to a study, and the demo's time."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

DSTORM = str(Path(sys.executable).with_name("dstorm"))
FEW, MANY, REPEATS = 2, 42, 3


def seconds(*command: str, folder: str | None = None) -> float:
    begun = time.perf_counter()
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return time.perf_counter() - begun


def tiny_study(seeds: int) -> float:
    """On one core, so that wall time is work. Each seed also has a partition job."""
    experiment = {
        "data": {"builtin": "digits", "scale": "standard"},
        "graph": {"kind": "ring", "agents": 4},
        "model": {"kind": "linear"},
        "budget": {"iterations": 10},
        "methods": {"m": {"kind": "deepstorm", "batch": 8, "step": 0.3}},
    }
    with tempfile.TemporaryDirectory() as folder:
        study = {"seeds": seeds, "experiments": {"e": experiment}}
        Path(folder, "s.yaml").write_text(json.dumps(study))
        return seconds(DSTORM, "run", "s.yaml", "--cores", "1", "--", "gather_e", folder=folder)


def one_more_run() -> None:
    tiny_study(1)  # which compiles any kernel
    imports, added = [], []
    for _ in range(REPEATS):
        imports += [
            seconds(sys.executable, "-c", "import os, torch; os._exit(0)") for _ in range(2)
        ]
        added.append((tiny_study(MANY) - tiny_study(FEW)) / (MANY - FEW))
    run, torch = median(added), median(imports)
    print(f"One more run: {run:.2f} s; import torch {torch:.2f} s; {run / torch:.2f}×", flush=True)


def demo() -> None:
    with tempfile.TemporaryDirectory() as folder:
        print(f"The demo: {seconds(DSTORM, 'run', 'demo', folder=folder):.0f} s")


if __name__ == "__main__":
    one_more_run()
    demo()
