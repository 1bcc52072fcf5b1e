"""The real pip, with tiny stand-ins for PyTorch's builds, for its CPU index and for nvidia-smi."""

import os
import re
import runpy
import subprocess
import sys
import threading
import venv
import zipfile
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import pip
import pytest
from support import ROOT, call

SCRIPT = ROOT / "envs/install_torch.py"
(PIN,) = re.findall(r"^torch==(\S+)", (ROOT / "envs/pins.txt").read_text(), re.M)


def nvidia_smi(folder, answer):
    (folder / "nvidia-smi").write_text(f"#!/bin/sh\necho '{answer}'\n")
    (folder / "nvidia-smi").chmod(0o755)


@pytest.mark.parametrize(
    ("answer", "reason"),
    [
        (None, "no NVIDIA driver"),
        ("No devices were found", "lists no GPU"),
        ("Tesla V100-SXM2-32GB, 580.65.06, 7.0", "no kernels for the Tesla V100"),
        ("NVIDIA GeForce RTX 3060, 535.183.01, 8.6", "needs NVIDIA driver 580, and this is 535"),
        ("Quadro P400, 580.65.06, 6.1\nNVIDIA B200, 580.65.06, 10.0", None),
    ],
)
def test_a_gpu_counts_only_if_the_cuda_build_can_use_it(tmp_path, monkeypatch, answer, reason):
    if answer:
        nvidia_smi(tmp_path, answer)
    monkeypatch.setenv("PATH", str(tmp_path))
    found = runpy.run_path(SCRIPT)["why_no_gpu"]()
    assert reason in found if reason else found is None


def wheel(folder, version):
    folder.mkdir(parents=True, exist_ok=True)
    with zipfile.ZipFile(folder / f"torch-{version}-py3-none-any.whl", "w") as file:
        info = f"torch-{version}.dist-info"
        file.writestr(f"{info}/METADATA", f"Metadata-Version: 2.1\nName: torch\nVersion: {version}")
        file.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true")
        file.writestr(f"{info}/RECORD", "")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("gpu", "offered"), [(False, False), (False, True), pytest.param(True, True, id="cuda")]
)
def test_the_cpu_index_is_asked_only_without_a_gpu_and_without_an_offer(tmp_path, gpu, offered):
    wheel(tmp_path / "usual/torch", PIN)
    wheel(tmp_path / "cpu/torch", f"{PIN}+cpu")
    if offered:
        wheel(tmp_path / "usual/torch", f"{PIN}+cpu")
    if gpu:
        nvidia_smi(tmp_path, "NVIDIA A100, 580.65.06, 8.0")
    venv.create(tmp_path / "env", symlinks=True)
    packages, asked = next(tmp_path.glob("env/lib/*/site-packages")), []
    (packages / "pip").symlink_to(Path(pip.__file__).parent)

    class Index(SimpleHTTPRequestHandler):
        def log_request(self, *_):
            asked.append(self.path.split("/")[1])

    with HTTPServer(("127.0.0.1", 0), lambda *a: Index(*a, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        root = f"http://127.0.0.1:{server.server_port}"
        only = {"PIP_CONFIG_FILE": os.devnull, "PIP_INDEX_URL": f"{root}/usual", "PATH": tmp_path}
        only |= {"PIP_NO_CACHE_DIR": "1", "PIP_DISABLE_PIP_VERSION_CHECK": "1"}
        command = [tmp_path / "env/bin/python", SCRIPT, "auto", "--cpu-index", f"{root}/cpu"]
        said = subprocess.run(command, env=only, check=True, capture_output=True, text=True).stdout
        server.shutdown()
    (found,) = packages.glob("torch-*")
    assert found.name == f"torch-{PIN}{'' if gpu else '+cpu'}.dist-info"
    assert ("with CUDA" if gpu else "for the CPU: no NVIDIA driver") in said
    assert set(asked) == ({"usual"} if offered else {"usual", "cpu"})


def test_make_run_installs_no_tool_for_developers(tmp_path):
    def extras(target):
        commands = call("make", "--dry-run", target, f"VENV={tmp_path}", cwd=ROOT)
        return re.search(r'--editable "\.\[(.*)\]"', commands)[1].split(",")

    assert "dev" not in extras("run")
    assert "dev" in extras("test")


def test_windows_is_told_of_wsl_in_one_line():
    program = "import sys; sys.platform = 'win32'; from dstorm.cli import main"
    (line,) = call(sys.executable, "-c", program, fails=True).splitlines()
    assert "WSL" in line
