"""A server that forks a process for each job.

It runs no job and no user's code itself, so that a fork begins as a fresh process would.
"""

import fcntl
import gc
import marshal
import os
import select
import shutil
import signal
import socket
import sys
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

from dstorm.base.process import limit_threads, run_and_exit

SECONDS_TO_SAVE = 60
MOST_FILES = 250
Job = Callable[[list[str]], None]


class Server:
    def __init__(
        self, listener: socket.socket, lifeline: int, preload: Callable[[str], None], job: Job
    ) -> None:
        self.preload, self.job = preload, job
        self.listener, self.lifeline = listener, lifeline
        self.forks: dict[int, socket.socket] = {}
        self.woken, self.waker = socket.socketpair()
        self.waker.setblocking(False)
        signal.set_wakeup_fd(self.waker.fileno(), warn_on_full_buffer=False)
        signal.signal(signal.SIGCHLD, lambda *_: None)

    def serve(self) -> None:
        while not self._abandoned():
            if self.listener.fileno() in self._watch(self.listener, self.lifeline):
                with suppress(OSError, EOFError):  # the client has gone meanwhile
                    self._start(self.listener.accept()[0])
        self.listener.close()
        for pid in self.forks:
            os.kill(pid, signal.SIGTERM)
        deadline = time.monotonic() + SECONDS_TO_SAVE
        while self.forks and time.monotonic() < deadline:
            self._watch()
        for pid in self.forks:
            _kill(pid)

    def _abandoned(self) -> bool:
        try:
            return not os.read(self.lifeline, 1)
        except BlockingIOError:
            return False

    def _watch(self, *others: Any) -> set[int]:
        """Wait for an event. A fork ends with its client, which learns how the fork ended."""
        events = select.poll()
        for one in (self.woken, *self.forks.values(), *others):
            events.register(one, select.POLLIN)
        ready = {number for number, _ in events.poll(1000)}
        if self.woken.fileno() in ready:
            self.woken.recv(4096)
        for pid, client in list(self.forks.items()):
            if client.fileno() in ready:
                _kill(pid)
            ended, status = os.waitpid(pid, os.WNOHANG)
            if ended:
                _kill(pid)  # whatever it started
                with self.forks.pop(pid), suppress(OSError):
                    client.sendall(b"%d\n" % os.waitstatus_to_exitcode(status))
        return ready

    def _start(self, client: socket.socket) -> None:
        size, files, *_ = socket.recv_fds(client, 8, MOST_FILES)
        try:
            request = marshal.loads(client.recv(int.from_bytes(size), socket.MSG_WAITALL))
            self.preload(request[0][0])
            gc.freeze()  # else a fork's first collection would copy every page
            if (pid := os.fork()) == 0:
                for one in (client, self.listener, self.woken, self.waker, *self.forks.values()):
                    one.close()
                os.close(self.lifeline)
                _become(self.job, files, *request)
        finally:
            for number in files:
                os.close(number)
        self.forks[pid] = client
        client.sendall(b"%d\n" % pid)


def _kill(pid: int) -> None:
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(pid, signal.SIGKILL)


def _become(
    job: Job,
    files: list[int],
    arguments: list[str],
    environment: dict[str, str],
    folder: str,
    numbers: list[int],
    cores: set[int] | None,
) -> NoReturn:
    """Take the client's place."""
    status = 1
    try:
        os.setpgid(0, 0)
        gc.enable()
        signal.set_wakeup_fd(-1)
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        signal.signal(signal.SIGINT, signal.default_int_handler)
        aside = [fcntl.fcntl(one, fcntl.F_DUPFD_CLOEXEC, max(numbers) + 1) for one in files]
        for one in files:
            os.close(one)
        for one, number in zip(aside, numbers, strict=True):
            os.dup2(one, number)
            os.close(one)
        # The old streams remember that their files could seek.
        sys.stdout, sys.stderr = (
            open(number, "w", 1, sys.stdout.encoding, "backslashreplace", closefd=False)  # noqa: SIM115
            for number in (1, 2)
        )
        os.chdir(folder)
        os.environ.clear()
        os.environ.update(environment)
        if cores:
            os.sched_setaffinity(0, cores)
        run_and_exit(lambda: job(arguments))
    except SystemExit as request:
        status = int(request.code or 0)
    except Exception:
        traceback.print_exc()
    finally:
        os._exit(status)


def serve(listener: int, lifeline: str, preload: Callable[[str], None], job: Job) -> NoReturn:
    """`preload` gets each job's first argument, here; `job` gets all of them, in the fork."""
    limit_threads(1)  # a pool of threads would not survive a fork
    gc.disable()
    with suppress(FileNotFoundError):
        alive = os.open(lifeline, os.O_RDONLY | os.O_NONBLOCK)
        server = Server(socket.socket(fileno=listener), alive, preload, job)
        server.serve()
    shutil.rmtree(Path(lifeline).parent, ignore_errors=True)
    os._exit(0)
