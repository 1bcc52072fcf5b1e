"""Install the pinned PyTorch, in the build that suits this machine. `make` calls it.

On Linux the usual build brings about 3 GB of CUDA, which is wasted without a GPU that it can use.
"""

import argparse
import re
import subprocess
import sys
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

CPU_INDEX = "https://download.pytorch.org/whl/cpu"
# What the pinned release's CUDA build needs. Renew these with the pin.
OLDEST_DRIVER, OLDEST_CAPABILITY = 580, 7.5


def why_no_gpu() -> str | None:
    query = ["nvidia-smi", "--query-gpu=name,driver_version,compute_cap", "--format=csv,noheader"]
    try:
        answer = subprocess.run(query, capture_output=True, text=True, timeout=60).stdout
    except (OSError, subprocess.TimeoutExpired):
        return "no NVIDIA driver was found"
    reason = "nvidia-smi lists no GPU, or its driver is too old to be asked"
    for name, driver, capability in re.findall(r"^(.+), (\d+)[\d.]*, (\d+\.\d+)$", answer, re.M):
        if float(capability) < OLDEST_CAPABILITY:
            reason = f"the CUDA build has no kernels for the {name}"
        elif int(driver) < OLDEST_DRIVER:
            reason = f"the CUDA build needs NVIDIA driver {OLDEST_DRIVER}, and this is {driver}"
        else:
            return None
    return reason


def installed() -> str:
    try:
        return version("torch")
    except PackageNotFoundError:
        return ""


def pip(*arguments: str) -> subprocess.CompletedProcess[str]:
    """Its dependencies are left to the install that follows, and so to pip's own index."""
    command = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", *arguments]
    return subprocess.run(command, stderr=subprocess.PIPE, text=True)


def main(wanted: str, cpu_index: str, flags: list[str]) -> str | None:
    """Gives the error, if there is one."""
    (pin,) = re.findall(r"^torch==(\S+)", Path(__file__).with_name("pins.txt").read_text(), re.M)
    if sys.platform != "linux" or (wanted == "auto" and installed().partition("+")[0] == pin):
        return None  # there is no choice of builds, or it has been made
    reason = {"cpu": "TORCH=cpu", "cuda": None}[wanted] if wanted != "auto" else why_no_gpu()
    if reason is None:
        print(f"Installing PyTorch {pin} with CUDA, about 3 GB. To do without: make TORCH=cpu")
        done = pip(*flags, f"torch=={pin},!={pin}+cpu")
    else:
        print(f"Installing PyTorch {pin} for the CPU: {reason}. For a GPU: see docs/clusters.md")
        done = pip(*flags, f"torch=={pin}+cpu")
        if done.returncode and "No matching distribution" in done.stderr:
            print(f"pip's configuration offers no such build, so it comes from {cpu_index}")
            done = pip(*flags, "--index-url", cpu_index, f"torch=={pin}+cpu")
    remedy = f"Install any build of torch=={pin} with {sys.executable} -m pip, and run make again."
    return f"{done.stderr}PyTorch was not installed. {remedy}" if done.returncode else None


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other flags go to pip.")
    parser.add_argument("TORCH", choices=["auto", "cpu", "cuda"])
    parser.add_argument("--cpu-index", default=CPU_INDEX)
    options, for_pip = parser.parse_known_args()
    sys.exit(main(options.TORCH, options.cpu_index, for_pip))
