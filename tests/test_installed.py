"""dstorm from a wheel and from a git URL, in a new environment outside the checkout."""

import shutil
import site
import subprocess
import sys
import zipfile

import pytest
from support import BIN, ROOT, call

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("installed")]
PIP = ["-m", "pip", "--quiet", "--disable-pip-version-check"]
OFFLINE = ["--no-deps", "--no-index", "--no-build-isolation"]


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A repository with the checkout's files as they are now."""
    folder = tmp_path_factory.mktemp("source")
    for name in ("src", "workflow", "profiles", "config", "envs"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("Snakefile", "pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.org"]
    for arguments in (["init"], ["add", "."], ["commit", "--message", "All"]):
        call(*git, *arguments, cwd=folder)
    return folder


def environment_with(requirement, folder):
    """It borrows only the dependencies from this environment, so that no network is needed."""
    call(sys.executable, "-m", "venv", "--without-pip", folder)
    packages = next(folder.glob("lib/*/site-packages"))
    (packages / "dependencies.pth").write_text(site.getsitepackages()[0])
    call(folder / "bin/python", *PIP, "install", "--ignore-installed", *OFFLINE, requirement)
    assert (packages / "dstorm/pipeline/Snakefile").exists()
    if (BIN / "mpiexec.gforker").exists():
        (folder / "bin/mpiexec.gforker").symlink_to(BIN / "mpiexec.gforker")
    return folder / "bin/dstorm"


def read_only(dstorm):
    """The command, with its environment mounted read-only where this machine allows that."""
    if subprocess.run(["sh", "-c", "unshare -rm true"], capture_output=True).returncode:
        return [dstorm]
    script = 'mount --bind "$0" "$0" && mount -o remount,bind,ro "$0" && exec "$@"'
    return ["unshare", "-rm", "sh", "-c", script, dstorm.parents[1], dstorm]


def test_the_wheel_carries_the_workflow_and_runs_the_starter_study(source, tmp_path):
    call(sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, source)
    (wheel,) = tmp_path.glob("*.whl")
    assert "dstorm/py.typed" in zipfile.ZipFile(wheel).namelist()
    dstorm = environment_with(wheel, tmp_path / "env")
    call(dstorm, "init", cwd=tmp_path)
    assert "exists already" in call(dstorm, "init", cwd=tmp_path, fails=True)
    study = tmp_path / "study.yaml"  # a new environment would compile the kernels again
    study.write_text(study.read_text().replace("device: auto}", "fast_paths: false}"))
    assert "results/my-study" in call(*read_only(dstorm), "run", "study.yaml", cwd=tmp_path)
    assert "DSGT" in (tmp_path / "results/my-study/report.html").read_text("utf-8")
    assert "DSGT: 2 runs; 2 done" in call(dstorm, "check", "study.yaml", cwd=tmp_path)


def test_an_install_from_git_plans_the_demo(source, tmp_path):
    dstorm = environment_with(f"git+{source.as_uri()}", tmp_path / "env")
    log = call(dstorm, "run", "demo", "--", "--dry-run", cwd=tmp_path)
    assert all(rule in log for rule in ("run_candidate", "gather_digits", "report_page"))
