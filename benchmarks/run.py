"""Measure each speed and memory figure beside its baseline, and print a table.

python benchmarks/run.py [ROW ...]
"""

import argparse
import os
import platform
import sys
from pathlib import Path

from dstorm.base.process import limit_threads


def hardware() -> str:
    import torch

    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    processor = names[0] if names else platform.processor()
    return f"{processor}, {os.cpu_count()} cores; PyTorch {torch.__version__}"


def main() -> int:
    limit_threads(1)  # before torch is imported
    from rows import ROWS

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"any of: {', '.join(ROWS)}")
    names = parser.parse_args().rows or list(ROWS)
    if unknown := [name for name in names if name not in ROWS]:
        parser.error(f"no row named {unknown[0]}: choose from {', '.join(ROWS)}")
    print(f"{hardware()}\n\n| Figure | dstorm | Compared with | Ratio |")
    print("|---" * 4 + "|")
    failed = False
    for name in names:
        try:
            for cells in ROWS[name]():
                print("|", " | ".join(cells), "|", flush=True)
        except RuntimeError as error:
            print(f"{name} could not be measured: {error}", file=sys.stderr)
            failed = True
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
