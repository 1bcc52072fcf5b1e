"""The server that forks a process for each job.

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
from typing import Any, NamedTuple, NoReturn

from dstorm.base.process import limit_threads, run_and_exit
from dstorm.jobs.processes.fork_server.client import ENDED, LENGTH_BYTES

SECONDS_TO_SAVE = 60
MAX_OPEN_FILES = 250
POLL_MILLISECONDS = 1000
Preload = Callable[[str], None]
"""Called in the server before each fork, with the job's first argument."""
Job = Callable[[list[str]], None]
"""Called in the fork, with all the job's arguments."""


class Request(NamedTuple):
    """What a fork needs to take the place of its client."""

    arguments: list[str]
    environment: dict[str, str]
    working_folder: str
    descriptors: list[int]
    """The numbers that the client's open files have in the client."""
    cores: set[int] | None


class Server:
    def __init__(
        self, listener: socket.socket, owner_pipe: int, preload: Preload, job: Job
    ) -> None:
        self.listener = listener
        self.owner_pipe = owner_pipe
        self.preload = preload
        self.job = job
        self.clients: dict[int, socket.socket] = {}
        """The connection to each running fork's client, by the fork's process id."""
        # When a fork ends, SIGCHLD writes to this pair of sockets, which wakes the poll.
        self.wakeup_reader, self.wakeup_writer = socket.socketpair()
        self.wakeup_writer.setblocking(False)
        signal.set_wakeup_fd(self.wakeup_writer.fileno(), warn_on_full_buffer=False)
        signal.signal(signal.SIGCHLD, lambda *_: None)

    def serve(self) -> None:
        """Fork jobs until the owner is gone. Then give the forks time to save, and kill them."""
        while not self._owner_is_gone():
            if self.listener.fileno() in self._poll(self.listener, self.owner_pipe):
                with suppress(OSError, EOFError):  # the client has gone meanwhile
                    self._fork(self.listener.accept()[0])
        self.listener.close()
        for pid in self.clients:
            os.kill(pid, signal.SIGTERM)
        deadline = time.monotonic() + SECONDS_TO_SAVE
        while self.clients and time.monotonic() < deadline:
            self._poll()
        for pid in self.clients:
            _kill_group(pid)

    def _owner_is_gone(self) -> bool:
        try:
            return os.read(self.owner_pipe, 1) == b""
        except BlockingIOError:
            return False

    def _poll(self, *other_files: Any) -> set[int]:
        """Wait for an event, see to forks and clients that ended, and return the ready files."""
        events = select.poll()
        for file in (self.wakeup_reader, *self.clients.values(), *other_files):
            events.register(file, select.POLLIN)
        ready = {descriptor for descriptor, _ in events.poll(POLL_MILLISECONDS)}
        if self.wakeup_reader.fileno() in ready:
            self.wakeup_reader.recv(4096)
        for pid, client in list(self.clients.items()):
            if client.fileno() in ready:  # a client sends nothing more, so it has died
                _kill_group(pid)
            ended, status = os.waitpid(pid, os.WNOHANG)
            if ended:
                _kill_group(pid)  # whatever the fork started
                del self.clients[pid]
                with client, suppress(OSError):
                    client.sendall(f"{ENDED}{os.waitstatus_to_exitcode(status)}\n".encode())
        return ready

    def _fork(self, client: socket.socket) -> None:
        length, files, *_ = socket.recv_fds(client, LENGTH_BYTES, MAX_OPEN_FILES)
        try:
            message = client.recv(int.from_bytes(length), socket.MSG_WAITALL)
            request = Request(*marshal.loads(message))
            self.preload(request.arguments[0])
            gc.freeze()  # else a fork's first collection would copy every page
            pid = os.fork()
            if pid == 0:
                own_sockets = (self.listener, self.wakeup_reader, self.wakeup_writer)
                for connection in (*own_sockets, *self.clients.values()):
                    connection.close()
                os.close(self.owner_pipe)
                _run_in_fork(self.job, request, files, client)
        finally:
            for descriptor in files:
                os.close(descriptor)
        self.clients[pid] = client


def _kill_group(pid: int) -> None:
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(pid, signal.SIGKILL)


def _run_in_fork(job: Job, request: Request, files: list[int], client: socket.socket) -> NoReturn:
    """Undo the server's settings, take on the client's, and do the job."""
    status = 1
    try:
        os.setpgid(0, 0)
        gc.enable()
        signal.set_wakeup_fd(-1)
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        signal.signal(signal.SIGINT, signal.default_int_handler)
        with client:
            to_client = _copy_above(client.fileno(), request.descriptors)
        _adopt_files(files, request.descriptors)
        os.chdir(request.working_folder)
        os.environ.clear()
        os.environ.update(request.environment)
        if request.cores:
            os.sched_setaffinity(0, request.cores)
        # Up to here the job has done nothing, so after a failure the client can do it instead.
        os.write(to_client, b"%d\n" % os.getpid())
        os.close(to_client)
        run_and_exit(lambda: job(request.arguments))
    except SystemExit as stop:
        status = int(stop.code or 0)
    except Exception:
        traceback.print_exc()
    finally:
        os._exit(status)


def _copy_above(file: int, wanted: list[int]) -> int:
    """A second descriptor for this file, which is none of the wanted numbers."""
    return fcntl.fcntl(file, fcntl.F_DUPFD_CLOEXEC, max(wanted) + 1)


def _adopt_files(received: list[int], wanted: list[int]) -> None:
    """Give the client's open files the descriptors that they have in the client."""
    # They first move above all the wanted numbers, so that none overwrites another.
    moved = [_copy_above(file, wanted) for file in received]
    for file in received:
        os.close(file)
    for file, descriptor in zip(moved, wanted, strict=True):
        os.dup2(file, descriptor)
        os.close(file)
    # The old streams remember that their files could seek.
    sys.stdout, sys.stderr = (
        open(descriptor, "w", 1, sys.stdout.encoding, "backslashreplace", closefd=False)  # noqa: SIM115
        for descriptor in (1, 2)
    )


def serve(listener: int, owner_pipe: str, preload: Preload, job: Job) -> NoReturn:
    """Serve on the socket with the descriptor `listener`, then remove the server's folder."""
    limit_threads(1)  # a pool of threads would not survive a fork
    gc.disable()
    with suppress(FileNotFoundError):  # the owner is gone already
        pipe = os.open(owner_pipe, os.O_RDONLY | os.O_NONBLOCK)
        Server(socket.socket(fileno=listener), pipe, preload, job).serve()
    shutil.rmtree(Path(owner_pipe).parent, ignore_errors=True)
    os._exit(0)
