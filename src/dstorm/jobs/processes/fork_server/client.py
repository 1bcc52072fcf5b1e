"""A job's stand-in, which the server's fork replaces. Every job starts here, so it imports little.

The fork gets the stand-in's open files, folder and environment. The stand-in passes on signals,
and ends as the fork does.
"""

import fcntl
import marshal
import os
import signal
import socket
import sys
import zlib
from contextlib import suppress

HOME = "DSTORM_WARM"
"""The variable that names the servers' private folder."""
LIFELINE = "lifeline"
PASSED_ON = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGUSR1)


def hand_over(arguments: list[str]) -> None:
    """Have a server do the job, and exit. This returns only if there can be no server."""
    if not (home := os.environ.get(HOME)):
        return
    files = _inherited_files()
    before = signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        server = _connect(home)
        cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
        request = marshal.dumps((arguments, dict(os.environ), os.getcwd(), files, cores))
        socket.send_fds(server, [len(request).to_bytes(8)], files)
        server.sendall(request)
        answers = server.makefile()
        fork = int(answers.readline())
    except (OSError, ValueError):
        signal.signal(signal.SIGINT, before)
        return

    def send(number: int, _: object = None) -> None:
        with suppress(ProcessLookupError):
            os.kill(fork, number)

    def pause(*_: object) -> None:
        send(signal.SIGSTOP)
        os.kill(os.getpid(), signal.SIGSTOP)
        send(signal.SIGCONT)

    for number in PASSED_ON:
        if signal.getsignal(number) != signal.SIG_IGN or number != signal.SIGHUP:
            signal.signal(number, send)
    signal.signal(signal.SIGTSTP, pause)
    if not (status := answers.readline()):  # the server is gone, and no fork may outlive us
        send(signal.SIGKILL)
    _end(int(status or -signal.SIGKILL))


def _end(status: int) -> None:
    if status < 0:
        hint = ", perhaps for lack of memory" * (status == -signal.SIGKILL)
        print(f"error: killed by {signal.Signals(-status).name}{hint}", file=sys.stderr, flush=True)
        os.kill(os.getpid(), signal.SIGKILL)  # a launcher must see a rank die
    os._exit(status)


def _inherited_files() -> list[int]:
    """The three streams, and what else a launcher gave us."""
    found = []
    for number in map(int, os.listdir("/dev/fd")):
        with suppress(OSError):
            found += [number] * os.get_inheritable(number)
    return found


def _connect(home: str) -> socket.socket:
    """Each Python has a server of its own, which its first job starts."""
    address = f"{home}/{zlib.crc32(os.fsencode(sys.executable)):x}"
    with open(f"{address}.lock", "a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        connection = socket.socket(socket.AF_UNIX)
        if connection.connect_ex(address):
            _start_server(address, f"{home}/{LIFELINE}")
            connection = socket.socket(socket.AF_UNIX)
            connection.connect(address)
    return connection


def _start_server(address: str, lifeline: str) -> None:
    import subprocess

    with suppress(FileNotFoundError):
        os.unlink(address)
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(address)
        listener.listen(socket.SOMAXCONN)
        subprocess.Popen(
            [sys.executable, "-Pm", "dstorm.jobs.serve", str(listener.fileno()), lifeline],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            pass_fds=[listener.fileno()],
            start_new_session=True,
        )
