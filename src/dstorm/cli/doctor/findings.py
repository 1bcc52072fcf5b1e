"""What a check found, and the file in which the checking process hands it to `dstorm doctor`."""

import json
import textwrap
from pathlib import Path
from typing import Literal, NamedTuple

TORCH_REMEDY = (
    "set GLOO_SOCKET_IFNAME and NCCL_SOCKET_IFNAME to a network interface by which the ranks reach"
    " each other, or leave the exchanges to MPI"
)


class Finding(NamedTuple):
    verdict: Literal["", "ok", "skipped", "FAILED"]
    """Empty for a plain fact."""
    subject: str
    detail: str
    remedy: str = ""

    def __str__(self) -> str:
        text = f"{self.subject}: {self.detail.strip()}"
        if self.verdict == "FAILED":
            text += f"\nRemedy: {self.remedy}"
        return f"{self.verdict:8}{textwrap.indent(text, ' ' * 10).lstrip()}"


def append(path: Path, *findings: Finding) -> None:
    """Add findings to the file at once, since the next check may crash or hang."""
    with path.open("a") as file:
        file.writelines(json.dumps(finding) + "\n" for finding in findings)


def read_findings(path: Path) -> list[Finding]:
    lines = path.read_text().splitlines() if path.exists() else []
    return [Finding(*json.loads(line)) for line in lines]


def last_lines(log: Path, count: int = 12) -> str:
    """The end of a log, to append to a message: each line has a line break before it."""
    text = log.read_text("utf-8", "replace") if log.exists() else ""
    return "".join(f"\n{line}" for line in text.strip().splitlines()[-count:])
