"""A Python that has already done the imports, which would take most of a short script's time.

`preloaded_python.py SOCKET` serves until its input ends. `preloaded_python.py SOCKET SCRIPT ARGS`
stands for `python SCRIPT ARGS`: a fork of the server runs the script, with this process's folder,
output, environment and link to mpiexec. Signals are not passed on.
"""

import gc
import json
import os
import runpy
import select
import signal
import socket
import sys
import threading
from pathlib import Path


def ask(path, arguments):
    files = [1, 2, int(os.environ.get("PMI_FD", 2))]
    request = json.dumps([arguments, dict(os.environ), str(Path.cwd())])
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as server:
        server.connect(path)
        socket.send_fds(server, [request.encode()], files)
        sys.exit(int(server.recv(8) or 1))


def serve(path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as listener:
        listener.bind(path)
        listener.listen()
        print("listening", flush=True)
        gc.disable()
        for name in ("pandas", "sklearn.datasets", "sklearn.metrics", "numba", "dstorm.api"):
            __import__(name)
        gc.freeze()  # or each fork would copy all that memory as it collects
        gc.enable()
        signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # forks leave no zombies
        while True:
            if sys.stdin in select.select([listener, sys.stdin], [], [])[0]:
                return
            client = listener.accept()[0]
            if os.fork() == 0:
                break
            client.close()
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    if script := os.fork():
        report_status(script, client)
    run_script(client)


def report_status(process, client):
    _, status = os.waitpid(process, 0)
    client.send(str(os.waitstatus_to_exitcode(status)).encode())
    os._exit(0)


def run_script(client):
    request, (output, errors, launcher), *_ = socket.recv_fds(client, 2**20, 3)
    sys.argv, environment, folder = json.loads(request)
    os.chdir(folder)
    sys.path[0] = str(Path(sys.argv[0]).resolve().parent)
    os.dup2(output, 1)
    os.dup2(errors, 2)
    sys.stderr = os.fdopen(2, "w", buffering=1, closefd=False)  # the old one may think it can seek
    os.environ.update(environment)
    if "PMI_FD" in environment:
        os.environ["PMI_FD"] = str(launcher)
    connection = client.detach()  # so that it stays open until MPI has ended

    def end_with_client():
        os.read(connection, 1)
        os._exit(1)

    threading.Thread(target=end_with_client, daemon=True).start()
    runpy.run_path(sys.argv[0], run_name="__main__")


if len(sys.argv) > 2:
    ask(sys.argv[1], sys.argv[2:])
else:
    serve(sys.argv[1])
