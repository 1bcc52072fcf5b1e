"""`dstorm run` and its forked jobs, when things go wrong."""

import os
import pty
import re
import subprocess
import threading
from contextlib import suppress
from pathlib import Path

import pytest
from jobs.studies import SYNTHETIC
from support import DSTORM, call, experiment, lasting, wait_for, write_study

from dstorm.cli.terminal.run import snakemake_command
from dstorm.jobs import state

SPY = """
import os, time
from pathlib import Path
from dstorm.methods.tracking import DSGT

class Spy(DSGT):
    fault: str = ""

    def update(self, state, k, problem, network):
        if k == 0:
            parent = Path(f"/proc/{os.getppid()}/cmdline").read_text()
            mode = oct(os.stat(os.environ["DSTORM_FORK_SERVER"]).st_mode)[-3:]
            gpu = os.environ["CUDA_VISIBLE_DEVICES"]
            print("spy:", "jobs.serve" in parent, mode, gpu, flush=True)
        if k == 5 and self.fault == "typo":
            problem.gradeint
        if k == 5 and self.fault == "kill":
            os.kill(os.getpid(), 9)
        while k == 2 and len(list(Path().glob("began*"))) < 2:  # so that two run side by side
            Path(f"began{os.getpid()}").touch()
            time.sleep(0.05)
        return super().update(state, k, problem, network)
"""


def processes_in(folder):
    """Those that were started with this folder as their TMPDIR."""
    found = []
    for path in Path("/proc").glob("[0-9]*/environ"):
        try:
            if f"TMPDIR={folder}\0".encode() in path.read_bytes():
                found.append(path.parent.name)
        except OSError:
            continue
    return found


@pytest.mark.parametrize(
    ("extra", "kept", "config"),
    [
        (["--config", "seeds=3", "a=1", "-n"], ["-n"], ["seeds=3", "a=1"]),
        (
            ["tables", "-C", "seeds=3", "--config=a=1", "tune"],
            ["tables", "tune"],
            ["seeds=3", "a=1"],
        ),
        (["--resources", "gpu=2"], ["--resources", "gpu=2"], []),
    ],
)
def test_a_config_after_the_dashes_joins_ours(extra, kept, config):
    words = snakemake_command(Path("/s.yaml"), [], "1", Path(), None, extra)
    assert words[7:] == [*kept, "--config", 'study="/s.yaml"', "only=[]", *config]


@pytest.mark.slow
def test_failures_stop_no_other_run_and_forked_runs_spread_over_the_gpus(tmp_path):
    (tmp_path / "spy.py").write_text(SPY)
    spy = {"kind": "spy.py:Spy", "batch": 8, "step": 0.01}
    bad = {fault: spy | {"fault": fault} for fault in ("typo", "kill")}
    methods = {"bad": bad, "good": {"m": spy}}
    write_study(
        tmp_path, {name: experiment(methods=methods[name], **SYNTHETIC) for name in methods}
    )
    extra = ["gather_bad", "gather_good", "--config", "seeds=2"]
    gpus = {"CUDA_VISIBLE_DEVICES": "4,7,9"}
    log = call(
        *DSTORM, "run", "study.yaml", "--cores", 2, "--", *extra, cwd=tmp_path, env=gpus, fails=True
    )

    assert re.search(r"Failed: bad, typo, seed 1\n.*gradeint.*\n  log: results/\S+/log.txt", log)
    assert re.search(r"Failed: bad, kill, seed 0\n  killed by SIGKILL", log)
    assert "2 of 6 runs are done" in log
    assert "Finished jobid" not in log
    assert (tmp_path / "results/small/curves/good.csv").exists()
    logs = "".join(path.read_text() for path in tmp_path.glob("results/*/runs/train/*/*/*/log.txt"))
    assert set(re.findall("spy: (.*)", logs)) == {"True 700 4", "True 700 7"}


@pytest.mark.slow
def test_ctrl_c_and_a_kill_save_every_run_and_leave_nothing_and_forcing_starts_afresh(
    tmp_path, tmp_path_factory
):
    one = lasting(tmp_path, 2, **SYNTHETIC)
    one["methods"]["storm"]["step"] = 0.01
    write_study(tmp_path, {"one": one, "two": one | {"execution": {"ranks": 2}}})
    scratch = tmp_path_factory.mktemp("t")
    env = os.environ | {"TMPDIR": str(scratch), "TERM": "xterm", "COLUMNS": "100"}
    command = [*DSTORM, "run", "study.yaml", "--cores", "3", "--", "gather_one", "gather_two"]

    def runs():
        return sorted(tmp_path.glob("results/small/runs/train/*/*/*"))

    def saved():
        return [(run / state.CHECKPOINT).stat().st_mtime_ns for run in runs()]

    def all_are_training():
        logs = [run / state.LOG for run in runs()]
        return len(logs) == 2 and all(log.exists() and "held" in log.read_text() for log in logs)

    # Each run idles from its tenth step on, for as long as this file is there.
    (hold := tmp_path / "hold").touch()
    slow = (tmp_path / "slow.py").read_text()
    idle = "held = arguments[1] > 9 and os.path.exists('hold') and not print('held', flush=True)"
    (tmp_path / "slow.py").write_text(
        "import os" + slow.replace("time.sleep(0.005)", f"{idle}; time.sleep(0.1 * held)")
    )

    outer, inner = pty.openpty()
    terminal = {"stdin": inner, "stdout": inner, "stderr": inner}
    running = subprocess.Popen(["setsid", "--ctty", *command], cwd=tmp_path, env=env, **terminal)
    screen = []

    def read():
        with suppress(OSError):
            while True:
                screen.append(os.read(outer, 65536).decode(errors="replace"))

    os.close(inner)
    (reader := threading.Thread(target=read)).start()
    wait_for(lambda: all_are_training() and re.search(r"two, storm, seed 0.*loss", "".join(screen)))
    os.write(outer, b"\x03")
    assert running.wait(60) == 130
    reader.join()
    assert "".join(screen).endswith(
        "Stopped with 0 of 2 runs done. The same command goes on from here.\r\n"
    )
    assert not re.search("Traceback|Error|Exception", "".join(screen))
    assert [state.read(run / "run.json").name for run in runs()] == ["stopped"] * 2
    first = saved()

    for run in runs():
        (run / state.LOG).unlink()
    running = subprocess.Popen(command, cwd=tmp_path, env=env)
    wait_for(all_are_training)
    running.kill()
    running.wait()
    wait_for(lambda: not processes_in(scratch), 60)
    assert all(now > then for now, then in zip(saved(), first, strict=True))

    hold.unlink()
    call(*command, "--forcerun", runs()[0].relative_to(tmp_path) / "run.json", cwd=tmp_path)
    assert ["resuming" in (run / state.LOG).read_text() for run in runs()] == [False, True]
