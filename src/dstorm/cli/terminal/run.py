"""`dstorm run`: start Snakemake, show how the study is going, and say how it ended."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

from dstorm.cli.terminal.display import Display, StudyProgress
from dstorm.jobs.shipped import ROOT, find_profile
from dstorm.jobs.snakemake.reporting import JOB_LIST_VARIABLE, JobList, failures

POLL_SECONDS = 0.25
PAUSE_FACTOR = 20
"""The pause after a poll is at least this many times as long as the poll, for large studies."""
ERROR_LINES_SHOWN = 30


def snakemake_command(
    study: Path, only: list[str], cores: str, folder: Path, profile: str | None, extra: list[str]
) -> list[str]:
    """`extra` has the user's own arguments for Snakemake."""
    command = [sys.executable, "-Pm", "dstorm.jobs.snakemake", f"--snakefile={ROOT / 'Snakefile'}"]
    command += [f"--directory={folder.absolute()}", f"--cores={cores}"]
    command += [f"--workflow-profile={ROOT / 'profiles' / 'default'}"]
    if profile:
        command.append(f"--profile={find_profile(profile)}")
    # As JSON, since Snakemake reads these values as YAML.
    settings = {"study": str(study.absolute()), "only": only}
    config = [f"{key}={json.dumps(value, ensure_ascii=False)}" for key, value in settings.items()]
    in_config = False
    for word in extra:  # a later --config would replace an earlier one, so all become one
        flag, _, value = word.partition("=")
        if flag in ("--config", "-C"):
            in_config = True
            if value:
                config.append(value)
        elif in_config and value and not word.startswith("-"):
            config.append(word)
        else:
            in_config = False
            command.append(word)
    return [*command, "--config", *config]


class SnakemakeProcess:
    """Snakemake in a process group of its own, so that it gets each signal once, from us."""

    def __init__(self, command: list[str], scratch: Path) -> None:
        self.job_list_file = scratch / "jobs"
        self.stdout_file = scratch / "out"
        self.stderr_file = scratch / "err"
        self.stop_signals: list[int] = []
        # These come first, or else Snakemake would inherit a SIGINT that our own parent ignores.
        signal.signal(signal.SIGINT, self._stop)
        signal.signal(signal.SIGTERM, self._stop)
        signal.signal(signal.SIGTSTP, self._pause)
        if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # nohup ignores it
            signal.signal(signal.SIGHUP, self._stop)
        # Snakemake writes the summary table to a file, so it cannot ask the terminal for its width.
        columns = str(shutil.get_terminal_size().columns)
        with self.stdout_file.open("wb") as stdout, self.stderr_file.open("wb") as stderr:
            self.process = subprocess.Popen(
                command,
                env=os.environ | {JOB_LIST_VARIABLE: str(self.job_list_file), "COLUMNS": columns},
                stdin=subprocess.PIPE,  # Snakemake stops if this closes
                stdout=stdout,
                stderr=stderr,
                process_group=0,
            )

    def _send(self, number: int) -> None:
        with suppress(ProcessLookupError, AttributeError):  # it has ended, or has not started
            os.killpg(self.process.pid, number)

    def _stop(self, number: int, _: object) -> None:
        """The first signal lets the runs save. Only a second Ctrl-C does not wait for that."""
        self.stop_signals.append(number)
        if len(self.stop_signals) == 1:
            self._send(signal.SIGINT)
        elif number == signal.SIGINT:
            self._send(signal.SIGKILL)

    def _pause(self, *_: object) -> None:
        self._send(signal.SIGTSTP)
        os.kill(os.getpid(), signal.SIGSTOP)
        self._send(signal.SIGCONT)


def run_and_watch(command: list[str], root: Path) -> int:
    """Run Snakemake, which works in the folder `root`, and return the status to exit with."""
    with tempfile.TemporaryDirectory(prefix="dstorm-") as scratch:
        snakemake = SnakemakeProcess(command, Path(scratch))
        progress = _watch(snakemake, root)
        errors = snakemake.stderr_file.read_text("utf-8", "replace")
        output = snakemake.stdout_file.read_bytes()
    failed = snakemake.process.returncode != 0
    if failed and snakemake.stop_signals:
        done = (
            f" with {progress.runs_done()} of {progress.total_runs} runs done" if progress else ""
        )
        print(f"Stopped{done}. The same command goes on from here.", file=sys.stderr)
        return 128 + snakemake.stop_signals[0]
    if not progress:  # no job has started, so Snakemake's own output is all there is
        message = re.search(r"^(?:error: (?s:.*)|Nothing to be done.*\n)", errors, re.MULTILINE)
        sys.stderr.write(message[0] if message else errors)
    sys.stdout.buffer.write(output)
    if failed and progress:
        _report_failures(progress, errors)
    return int(failed)


def _watch(snakemake: SnakemakeProcess, root: Path) -> StudyProgress | None:
    """Show the progress until Snakemake ends. The result is None if it started no job."""
    display = Display()
    progress = None
    try:
        while True:
            has_ended = snakemake.process.poll() is not None
            poll_start = time.monotonic()
            if not progress and snakemake.job_list_file.exists():
                progress = StudyProgress(JobList.read(snakemake.job_list_file), root)
                for note in progress.job_list.notes:
                    display.print(note)
            if progress:
                progress.update()
            if has_ended:
                return progress
            with suppress(OSError):  # the terminal may have gone
                display.show(progress, stopping=bool(snakemake.stop_signals))
            pause = max(POLL_SECONDS, PAUSE_FACTOR * (time.monotonic() - poll_start))
            with suppress(subprocess.TimeoutExpired):
                snakemake.process.wait(pause)
    finally:
        display.close()


def _report_failures(progress: StudyProgress, errors: str) -> None:
    """Name the failed jobs. If there are none, Snakemake itself failed: show its last `errors`."""
    lines = failures(progress.job_list.jobs, progress.root)
    if not lines:
        lines = errors.strip().splitlines()[-ERROR_LINES_SHOWN:]
    lines += [f"Snakemake's log: {log}" for log in progress.job_list.logs]
    done = f"{progress.runs_done()} of {progress.total_runs} runs are done"
    print(*lines, f"{done}. The same command tries the rest.", sep="\n", file=sys.stderr)
