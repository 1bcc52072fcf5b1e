"""A checked graph with its mixing matrix, as training reads it."""

import json
import zipfile
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from dstorm.base.errors import DstormError
from dstorm.base.files import atomic, check_format

FORMAT = 1
MAX_AGENTS = 4096


@dataclass(frozen=True, eq=False)
class Topology:
    """Who talks to whom, and with what weights. It meets the paper's Assumption 2."""

    agents: int
    edges: np.ndarray
    """One row (i, j) for each edge, with i < j, in ascending order."""
    weights: np.ndarray
    """The mixing matrix W: dense, float64 and exactly symmetric."""
    eigenvalues: np.ndarray
    """Those of W, ascending."""
    rho: float
    """‖W − 11ᵀ/N‖₂. It is exactly 0 if W averages."""
    names: list[str] | None = None
    """What the user calls each agent, unless that is just its number from 0."""
    notes: list[str] = field(default_factory=list)
    """What was assumed or mended on the way."""

    def summary(self) -> dict[str, Any]:
        return {
            "agents": self.agents,
            "edges": self.edges.tolist(),
            "rho": self.rho,
            "names": self.names,
            "notes": self.notes,
        }

    def save(self, path: Path) -> None:
        about = {"format": FORMAT, "rho": self.rho, "names": self.names, "notes": self.notes}
        with atomic(path) as scratch, scratch.open("wb") as file:
            np.savez_compressed(
                file,
                about=np.frombuffer(json.dumps(about).encode(), np.uint8),
                weights=self.weights,
                eigenvalues=self.eigenvalues,
            )

    @classmethod
    def open(cls, path: Path) -> Self:
        try:
            with path.open("rb") as file, np.lib.npyio.NpzFile(file) as stored:
                about = json.loads(stored["about"].tobytes()) if "about" in stored else {}
                check_format(about.get("format"), FORMAT, path)
                weights, rest = stored["weights"], (about["rho"], about["names"], about["notes"])
                return cls(len(weights), edges_of(weights), weights, stored["eigenvalues"], *rest)
        except OSError as error:
            raise DstormError(f"cannot read {path}: {error.strerror or error}") from error
        except (ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            raise DstormError(f"{path} is damaged ({error}): delete it and run again") from error


def edges_of(matrix: np.ndarray) -> np.ndarray:
    return np.argwhere(np.triu(matrix != 0, 1))


def check_size(agents: int) -> None:
    if not 1 <= agents <= MAX_AGENTS:
        raise DstormError(f"a graph has 1 to {MAX_AGENTS:,} agents, but this one has {agents:,}")
