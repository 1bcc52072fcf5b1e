"""`dstorm run`: start Snakemake, show how the study is going, and say how it ended."""

import json
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

from dstorm.cli.terminal.display import Display, Tally
from dstorm.jobs.shipped import ROOT, find_profile
from dstorm.jobs.snakemake.reporting import NOTICE, Notice, failures

LOOK_SECONDS = 0.25
LAST_LINES = 30


def snakemake_command(
    study: Path, only: list[str], cores: str, folder: Path, profile: str | None, extra: list[str]
) -> list[str]:
    command = [sys.executable, "-Pm", "snakemake", f"--snakefile={ROOT / 'Snakefile'}"]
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
            config += [value] * bool(value)
            in_config = True
        else:
            in_config = in_config and bool(value) and not word.startswith("-")
            (config if in_config else command).append(word)
    return [*command, "--config", *config]


class Snakemake:
    """In a process group of its own, so that it and its jobs hear of a signal once, from us."""

    def __init__(self, command: list[str], scratch: Path) -> None:
        self.notice, self.out, self.errors = (scratch / name for name in ("notice", "out", "err"))
        # First, or else Snakemake would inherit a SIGINT that our own parent ignores.
        self.requests: list[int] = []
        signal.signal(signal.SIGINT, self._stop)
        signal.signal(signal.SIGTERM, self._stop)
        signal.signal(signal.SIGTSTP, self._pause)
        if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
            signal.signal(signal.SIGHUP, self._stop)
        with self.out.open("wb") as out, self.errors.open("wb") as errors:
            self.process = subprocess.Popen(
                command,
                env=os.environ | {NOTICE: str(self.notice)},
                stdin=subprocess.PIPE,
                stdout=out,
                stderr=errors,
                process_group=0,
            )

    def _send(self, number: int) -> None:
        with suppress(ProcessLookupError, AttributeError):
            os.killpg(self.process.pid, number)

    def _stop(self, number: int, _: object) -> None:
        """The first request saves. Only a second Ctrl-C does not wait for that."""
        self.requests.append(number)
        if len(self.requests) == 1:
            self._send(signal.SIGINT)
        elif number == signal.SIGINT:
            self._send(signal.SIGKILL)

    def _pause(self, *_: object) -> None:
        self._send(signal.SIGTSTP)
        os.kill(os.getpid(), signal.SIGSTOP)
        self._send(signal.SIGCONT)


def watch(command: list[str], root: Path) -> int:
    with tempfile.TemporaryDirectory(prefix="dstorm-") as scratch:
        snakemake = Snakemake(command, Path(scratch))
        notice, tally = _follow(snakemake, root)
        status, errors = (
            snakemake.process.returncode,
            snakemake.errors.read_text("utf-8", "replace"),
        )
        if snakemake.requests and status:
            done = f" with {tally.done()} of {tally.total} runs done" if tally else ""
            print(f"Stopped{done}. The same command goes on from here.", file=sys.stderr)
            return 128 + snakemake.requests[0]
        if not notice:  # no job has started, so its words are all there is
            gist = re.search(r"^(?:error: (?s:.*)|Nothing to be done.*\n)", errors, re.MULTILINE)
            sys.stderr.write(gist[0] if gist else errors)
        sys.stdout.buffer.write(snakemake.out.read_bytes())
    if notice and tally and status:
        lines = failures(notice.jobs, root) or errors.strip().splitlines()[-LAST_LINES:]
        lines += [f"Snakemake's log: {log}" for log in notice.logs]
        lines.append(
            f"{tally.done()} of {tally.total} runs are done. The same command tries the rest."
        )
        print(*lines, sep="\n", file=sys.stderr)
    return int(status != 0)


def _follow(snakemake: Snakemake, root: Path) -> tuple[Notice | None, Tally | None]:
    display, notice, tally, ended = Display(), None, None, False
    try:
        while not ended:
            ended, begun = snakemake.process.poll() is not None, time.monotonic()
            if not notice and snakemake.notice.exists():
                notice = Notice.read(snakemake.notice)
                tally = Tally(notice, root)
                for note in notice.notes:
                    display.say(note)
            if tally:
                tally.update()
            with suppress(OSError):  # the terminal may have gone
                if not ended:
                    display.show(tally, bool(snakemake.requests))
            with suppress(subprocess.TimeoutExpired):  # a large study is looked at less often
                snakemake.process.wait(max(LOOK_SECONDS, 20 * (time.monotonic() - begun)))
    finally:
        display.close()
    return notice, tally
