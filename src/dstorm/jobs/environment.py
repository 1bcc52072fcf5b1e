"""What a run was made with."""

import os
import platform
import re
import subprocess
from contextlib import suppress
from datetime import UTC, datetime
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import torch

import dstorm
from dstorm.jobs.shipped import ROOT

PACKAGES = ("torch", "numpy", "numba", "scikit-learn", "snakemake", "mpi4py")


def describe_environment(device: torch.device, ranks: int) -> dict[str, Any]:
    versions = {"dstorm": dstorm.__version__, "python": platform.python_version()}
    for package in PACKAGES:
        with suppress(PackageNotFoundError):
            versions[package] = version(package)
    hardware = f"{_processor()}, {os.cpu_count()} cores, {ranks} rank{'s' * (ranks > 1)}"
    if device.type == "cuda":
        hardware += f", {torch.cuda.get_device_name(device)}"
    today = datetime.now(UTC).date().isoformat()
    return {"versions": versions, "commit": _commit(), "hardware": hardware, "date": today}


def _processor() -> str:
    with suppress(OSError):
        if found := re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()):
            return found[1]
    return platform.processor() or platform.machine()


def _commit() -> str | None:
    """Of dstorm, if it runs from a checkout."""
    if (ROOT / ".git").exists():
        with suppress(OSError, subprocess.SubprocessError):
            command = ["git", "-C", str(ROOT), "rev-parse", "HEAD"]
            return subprocess.run(
                command, capture_output=True, text=True, check=True
            ).stdout.strip()
    return None
