"""A stand-in for OpenML on loopback, for the real client to talk to."""

import hashlib
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

DESCRIPTION = """<oml:data_set_description xmlns:oml="http://openml.org/openml">
<oml:id>{id}</oml:id><oml:name>stand-in</oml:name><oml:version>1</oml:version>
<oml:format>{format}</oml:format><oml:url>{root}/file/{id}</oml:url>
<oml:parquet_url>{root}/parquet/{id}.pq</oml:parquet_url>
<oml:default_target_attribute>{target}</oml:default_target_attribute>{extra}
<oml:md5_checksum>{md5}</oml:md5_checksum></oml:data_set_description>"""
UNKNOWN = b"""<oml:error xmlns:oml="http://openml.org/openml"><oml:code>111</oml:code>
<oml:message>Unknown dataset</oml:message></oml:error>"""


class Server(ThreadingHTTPServer):
    """Each request for a file meets the next of `faults`, and succeeds when none is left."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.root = f"http://127.0.0.1:{self.server_port}"
        self.url = f"{self.root}/api/v1/xml"
        self.pages, self.faults, self.requests = {}, [], []
        self.closing = threading.Event()

    def add(self, number, arff, target, format="ARFF", extra=""):
        md5 = hashlib.md5(arff).hexdigest()
        self.pages[f"/file/{number}"] = arff
        self.pages[f"/api/v1/xml/data/{number}"] = DESCRIPTION.format(
            id=number, format=format, root=self.root, target=target, extra=extra, md5=md5
        ).encode()


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        server.requests.append(self.path)
        body = server.pages.get(self.path)
        fault = server.faults.pop(0) if server.faults and self.path.startswith("/file") else None
        if body is None:
            self.answer(412, UNKNOWN)
        elif fault == "502":
            self.answer(502, b"Bad Gateway")
        elif fault == "504":
            self.answer(504, b"<html><body><h1>504 Gateway Time-out</h1></body></html>")
        elif fault == "stall":
            server.closing.wait()
        elif fault == "trickle":
            self.answer(200, b"", length=10**6)
            with suppress(OSError):
                while not server.closing.wait(0.05):
                    self.wfile.write(b"%")
        elif fault == "cut":
            self.answer(200, body[:-5], length=len(body))
        else:
            self.answer(200, body + b"1" if fault == "checksum" else body)

    def answer(self, status, body, length=None):
        self.send_response(status)
        self.send_header("Content-Type", "text/plain; charset=UTF-8")
        self.send_header("Content-Length", str(length or len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@contextmanager
def serve():
    with Server() as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server
        finally:
            server.closing.set()
            server.shutdown()
