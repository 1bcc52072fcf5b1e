"""The client of the fork server. Every job starts here, so this module imports very little."""

import fcntl
import marshal
import os
import signal
import socket
import sys
import zlib
from contextlib import suppress

FOLDER_VARIABLE = "DSTORM_FORK_SERVER"
"""The environment variable that names the server's folder. Unset, jobs are not forked."""
SWITCH_VARIABLE = "DSTORM_FORK"
"""A user sets this to 0 to start every job in a new process."""
OWNER_PIPE = "owner"
LENGTH_BYTES = 8
"""A request is its length, sent with the open files, and then the fields of a `server.Request`.
The answer has two lines. The fork sends its process id when it is about to start the job. When the
fork has ended, the server sends `ENDED` and its exit status."""
ENDED = "ended "
FORWARDED_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGUSR1)


def may_fork() -> bool:
    """Whether a process that has imported PyTorch may be forked.

    On macOS the first backward pass starts Metal, even for the CPU, and that can abort a fork.
    """
    return sys.platform != "darwin" and os.environ.get(SWITCH_VARIABLE) != "0"


def run_on_server(arguments: list[str]) -> None:
    """Have a fork of a server do the job, and exit. This returns only if no fork has started it."""
    folder = os.environ.get(FOLDER_VARIABLE)
    if not folder or not may_fork():
        return
    files = _inherited_files()
    old_handler = signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        server = _connect(folder)
        cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
        request = marshal.dumps((arguments, dict(os.environ), os.getcwd(), files, cores))
        socket.send_fds(server, [len(request).to_bytes(LENGTH_BYTES)], files)
        server.sendall(request)
        answers = server.makefile()
        first_line = answers.readline()
    except (OSError, ValueError):
        first_line = ""
    if first_line.startswith(ENDED):
        print("the fork ended before the job began, so it runs without one", file=sys.stderr)
        os.environ[SWITCH_VARIABLE] = "0"  # for the ranks that it may start
    if not first_line.strip().isdigit():
        signal.signal(signal.SIGINT, old_handler)
        return
    fork = int(first_line)
    _forward_signals(fork)
    status = answers.readline().removeprefix(ENDED)
    if not status:  # the server is gone, and no fork may outlive its client
        with suppress(ProcessLookupError):
            os.kill(fork, signal.SIGKILL)
    _exit_like_fork(int(status or -signal.SIGKILL))


def _forward_signals(fork: int) -> None:
    def send(number: int, _: object = None) -> None:
        with suppress(ProcessLookupError):
            os.kill(fork, number)

    def send_to_group(number: int) -> None:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(fork, number)

    def pause(*_: object) -> None:
        send(signal.SIGSTOP)
        send_to_group(signal.SIGTSTP)  # a shared job has started a client of its own
        os.kill(os.getpid(), signal.SIGSTOP)
        send(signal.SIGCONT)
        send_to_group(signal.SIGCONT)

    for number in FORWARDED_SIGNALS:
        under_nohup = number == signal.SIGHUP and signal.getsignal(number) == signal.SIG_IGN
        if not under_nohup:
            signal.signal(number, send)
    signal.signal(signal.SIGTSTP, pause)


def _exit_like_fork(status: int) -> None:
    """A negative status is the number of the signal that killed the fork."""
    if status < 0:
        hint = ", perhaps for lack of memory" if status == -signal.SIGKILL else ""
        print(f"error: killed by {signal.Signals(-status).name}{hint}", file=sys.stderr, flush=True)
        os.kill(os.getpid(), signal.SIGKILL)  # a launcher must see a rank die
    os._exit(status)


def _inherited_files() -> list[int]:
    """The descriptors of the three standard streams, and any that an MPI launcher passed on."""
    found = []
    for number in map(int, os.listdir("/dev/fd")):
        with suppress(OSError):
            if os.get_inheritable(number):
                found.append(number)
    return found


def _connect(folder: str) -> socket.socket:
    """Connect to the server for this Python interpreter, and start it if there is none."""
    address = f"{folder}/{zlib.crc32(os.fsencode(sys.executable)):x}"
    with open(f"{address}.lock", "a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        connection = socket.socket(socket.AF_UNIX)
        if connection.connect_ex(address) != 0:
            _start_server(address, f"{folder}/{OWNER_PIPE}")
            connection = socket.socket(socket.AF_UNIX)
            connection.connect(address)
    return connection


def _start_server(address: str, owner_pipe: str) -> None:
    import subprocess

    with suppress(FileNotFoundError):
        os.unlink(address)
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(address)
        listener.listen(socket.SOMAXCONN)
        subprocess.Popen(
            [sys.executable, "-Pm", "dstorm.jobs.serve", str(listener.fileno()), owner_pipe],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            pass_fds=[listener.fileno()],
            start_new_session=True,
        )
