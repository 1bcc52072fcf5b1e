"""Downloading from OpenML into the user's cache.

The openml package has no timeouts and does not write atomically. So it runs in a process of its
own, which can be ended at a deadline, and in a scratch folder, from which whole files are moved.
"""

import logging
import math
import os
import shutil
import signal
import subprocess
import sys
import time
from http import HTTPStatus
from pathlib import Path
from typing import Any

from dstorm.base.errors import DstormError
from dstorm.base.io.files import check_format, digest, read_json, write_json

FORMAT = 1
DEADLINE_SECONDS = 1800.0
SILENCE_SECONDS = 60.0
"""An attempt fails if the server sends nothing for this long."""
PAUSES_SECONDS = (1.0, 3.0)
"""The wait before each further attempt."""
_SERVER_IS_BUSY = 107
"""OpenML's error code."""


def cache_folder(dataset: int) -> Path:
    """Data from another server is kept apart, since the same id there may be other data."""
    per_user = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "dstorm"
    root = Path(os.environ.get("DSTORM_CACHE") or per_user).expanduser().absolute()
    server = os.environ.get("DSTORM_OPENML_SERVER")
    return root / (f"openml-{digest(server)}" if server else "openml") / str(dataset)


def is_cached(dataset: int) -> bool:
    """Whether the download is complete, and has kept its size since."""
    try:
        path, description = cached(dataset)
        return path.stat().st_size == description["bytes"]
    except (DstormError, OSError):
        return False


def cached(dataset: int) -> tuple[Path, dict[str, Any]]:
    """The ARFF file, and what OpenML declares about it: its `target` and the columns `ignored`."""
    index = cache_folder(dataset) / "description.json"
    description = read_json(index)
    check_format(description.get("format"), FORMAT, index)
    return index.with_name("data.arff"), description


def download(dataset: int) -> None:
    """Fill the cache. Of the jobs that ask at once, one downloads and the others wait for it."""
    from filelock import FileLock

    folder = cache_folder(dataset)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(folder / "lock"):
            if not is_cached(dataset):
                _download_in_subprocess(dataset, folder)
    except OSError as error:
        raise DstormError(
            f"cannot write to {folder}: {error.strerror}; set DSTORM_CACHE to another folder"
        ) from error


def _download_in_subprocess(dataset: int, folder: Path) -> None:
    scratch = folder / f"partial-{os.getpid()}"
    # Its Parquet copies have no checksum, so the client is told to take the ARFF file.
    environment = os.environ | {"OPENML_CACHE_DIR": str(scratch), "OPENML_SKIP_PARQUET": "true"}
    limits = [DEADLINE_SECONDS, SILENCE_SECONDS, *PAUSES_SECONDS]
    command = [sys.executable, "-P", "-m", __name__, str(dataset), *map(str, limits)]
    failure = f"cannot download the OpenML data set {dataset}"
    try:
        client = subprocess.run(
            command, env=environment, capture_output=True, text=True, timeout=DEADLINE_SECONDS
        )
        if client.returncode:
            cause = client.stderr.strip().rpartition("\n")[2] or f"exit status {client.returncode}"
            raise DstormError(f"{failure}: {cause}")
        for name in ("data.arff", "description.json"):
            (scratch / name).replace(folder / name)
    except subprocess.TimeoutExpired:
        raise DstormError(f"{failure}: not finished after {DEADLINE_SECONDS:g} s") from None
    finally:
        for left_over in folder.glob("partial-*"):
            shutil.rmtree(left_over, ignore_errors=True)


def _run_client(dataset: int, deadline: float, silence: float, *pauses: float) -> None:
    """The body of the downloading process. Its last line of error output says why it failed."""
    signal.alarm(math.ceil(deadline) + 5)  # ends it even if its parent was killed
    logging.disable(logging.WARNING)
    import openml

    openml.config.set_retry_policy("human", n_retries=1)
    if server := os.environ.get("DSTORM_OPENML_SERVER"):
        openml.config.server = server
        openml.config.apikey = ""
    else:
        openml.config.server = "https://www.openml.org/api/v1/xml"
    statuses = _watch_requests(timeout=silence)
    causes = []
    for pause in [0, *pauses]:
        time.sleep(pause)
        statuses.clear()
        try:
            found = openml.datasets.get_dataset(dataset, download_data=True)
            break
        except Exception as error:
            cause, is_final = _cause(error)
            if statuses and statuses[-1] != HTTPStatus.OK:
                cause += f" ({_describe_status(statuses[-1])})"
            causes.append(cause)
            if is_final or len(causes) > len(pauses):
                sys.exit("; then ".join(dict.fromkeys(causes)))
    _store_in_scratch(found)


def _watch_requests(timeout: float) -> list[int]:
    """Give every request a timeout, and add its HTTP status to the list that is returned.

    The client has no setting for a timeout, and most of its errors omit the status.
    """
    from requests import Session

    get = Session.get
    statuses = []

    def watched_get(*arguments: Any, **options: Any) -> Any:
        response = get(*arguments, **options, timeout=timeout)
        statuses.append(response.status_code)
        return response

    Session.get = watched_get  # type: ignore[method-assign]
    return statuses


def _store_in_scratch(found: Any) -> None:
    """Put the client's data set into the two files that `cached` reads."""
    scratch = Path(os.environ["OPENML_CACHE_DIR"])
    path = Path(str(found.data_file)).replace(scratch / "data.arff")
    ignored = ",".join([found.row_id_attribute or "", *(found.ignore_attribute or [])])
    description = {
        "format": FORMAT,
        "bytes": path.stat().st_size,
        "target": found.default_target_attribute,
        "ignored": [name.strip('" ') for name in ignored.split(",") if name],
    }
    write_json(scratch / "description.json", description)


def _cause(error: Exception) -> tuple[str, bool]:
    """A failure in plain words, and whether another attempt is pointless."""
    import requests
    from openml import exceptions

    if isinstance(error, exceptions.OpenMLServerException | exceptions.OpenMLPrivateDatasetError):
        is_busy = getattr(error, "code", None) == _SERVER_IS_BUSY
        return f"the server says: {' '.join(str(error.message).split())}", not is_busy
    if isinstance(error, exceptions.OpenMLHashException):
        return "the file does not match its checksum", False
    if isinstance(error, requests.Timeout) or "timed out" in str(error):
        return "the server stopped answering", False
    if isinstance(error, requests.exceptions.ChunkedEncodingError):
        return "the transfer was cut off", False
    if isinstance(error, requests.exceptions.SSLError):
        return "no secure connection could be made: check the certificates and the proxy", True
    if isinstance(error, requests.RequestException):
        return "the server cannot be reached", False
    if isinstance(error, OSError):
        return f"cannot write to the cache: {error.strerror}", True
    return "the server sent an error page", False


def _describe_status(status: int) -> str:
    from http.client import responses

    return f"HTTP status {status} {responses.get(status, '')}".strip()


if __name__ == "__main__":
    _run_client(int(sys.argv[1]), *map(float, sys.argv[2:]))
