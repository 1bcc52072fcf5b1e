"""A Python that has already imported torch, which would take most of the time of a rank's script.

`warm.py SOCKET` serves until its input ends. `warm.py SOCKET SCRIPT ARGUMENTS` stands for
`python SCRIPT ARGUMENTS`: a fork of the server runs the script, with this process's output,
environment and link to mpiexec.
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


def ask(path, arguments):
    files = [1, 2, int(os.environ.get("PMI_FD", 2))]
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as server:
        server.connect(path)
        socket.send_fds(server, [json.dumps([arguments, dict(os.environ)]).encode()], files)
        succeeded = server.recv(1)
        server.recv(1)  # returns when the fork has ended
    sys.exit(0 if succeeded else 1)


def serve(path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as listener:
        listener.bind(path)
        listener.listen()
        print("listening", flush=True)
        for name in ("torch", "pandas", "sklearn.metrics", "dstorm.api"):
            __import__(name)
        gc.freeze()  # or each fork would copy all that memory as it collects
        signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # forks leave no zombies
        while True:
            if sys.stdin in select.select([listener, sys.stdin], [], [])[0]:
                return
            client = listener.accept()[0]
            if os.fork() == 0:
                break
            client.close()
    run_script(client)


def run_script(client):
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    request, (output, errors, launcher), *_ = socket.recv_fds(client, 2**20, 3)
    sys.argv, environment = json.loads(request)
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
    os.write(connection, b"1")


if len(sys.argv) > 2:
    ask(sys.argv[1], sys.argv[2:])
else:
    serve(sys.argv[1])
