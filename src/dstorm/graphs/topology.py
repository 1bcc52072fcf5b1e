"""A checked graph with its mixing matrix, as training reads it."""

import json
import zipfile
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np

from dstorm.base.errors import DstormError
from dstorm.base.io.files import atomic, check_format
from dstorm.base.randomness import stream
from dstorm.graphs.links import Links, matching

FORMAT = 2
"""Format 1 has only fixed, undirected graphs, and is read as it is."""
ROUNDS_SHOWN = 8
MAX_AGENTS = 4096


@dataclass(frozen=True, eq=False)
class Topology:
    """Who talks to whom, and with what weights. A `fixed` one meets the paper's Assumption 2."""

    agents: int
    edges: np.ndarray
    """One row (i, j) for each edge, with i < j, in ascending order."""
    weights: np.ndarray
    """The mixing matrix W, dense and float64; or the mean of a changing graph's."""
    eigenvalues: np.ndarray
    """Those of W, ascending; or of its symmetric part."""
    rho: float
    """‖W − 11ᵀ/N‖₂. It is exactly 0 if W averages.

    `changing.py` and `weights.from_arrows` say what it is for the other forms.
    """
    names: list[str] | None = None
    """What the user calls each agent, unless that is just its number from 0."""
    notes: list[str] = field(default_factory=list)
    """What was assumed or mended on the way."""
    form: Literal["fixed", "sequence", "matchings", "directed"] = "fixed"
    """A sequence's rounds are doubly stochastic. Only a directed graph's columns sum to 1."""
    period: list[Links] = field(default_factory=list)
    """A sequence's rounds, which repeat."""

    def links(self, turn: int, seed: int) -> Links:
        """Those of one round."""
        if self.form == "matchings":
            return matching(self.agents, stream(seed, "matching", turn))
        return (
            self.period[turn % len(self.period)] if self.period else Links.of_matrix(self.weights)
        )

    def is_one_way(self) -> bool:
        """Whether some round has a link with no like link back."""
        return self.form == "directed" or not all(
            one.is_symmetric(self.agents) for one in self.period
        )

    def summary(self) -> dict[str, Any]:
        shown = {"fixed": 0, "directed": 1, "matchings": 4}.get(self.form, len(self.period))
        rounds = [self.links(turn, 0) for turn in range(min(shown, ROUNDS_SHOWN))]
        arrows = [np.c_[one.senders, one.receivers].tolist() for one in rounds]
        more = {"form": self.form, "period": len(self.period), "rounds": arrows} if arrows else {}
        return {
            "agents": self.agents,
            "edges": [] if self.form == "matchings" else self.edges.tolist(),
            **more,
            "rho": self.rho,
            "names": self.names,
            "notes": self.notes,
        }

    def save(self, path: Path) -> None:
        about: dict[str, Any] = {
            "format": FORMAT,
            "rho": self.rho,
            "names": self.names,
            "notes": self.notes,
        }
        about |= {"form": self.form, "period": len(self.period)}
        rounds: dict[str, Any] = {
            f"round{turn}": np.stack(one) for turn, one in enumerate(self.period)
        }
        with atomic(path) as scratch, scratch.open("wb") as file:
            np.savez_compressed(
                file,
                about=np.frombuffer(json.dumps(about).encode(), np.uint8),
                weights=self.weights,
                eigenvalues=self.eigenvalues,
                **rounds,
            )

    @classmethod
    def open(cls, path: Path) -> Self:
        try:
            with path.open("rb") as file, np.lib.npyio.NpzFile(file) as stored:
                about = json.loads(stored["about"].tobytes()) if "about" in stored else {}
                check_format(about.get("format"), FORMAT, path)
                weights, rest = stored["weights"], (about["rho"], about["names"], about["notes"])
                rounds = (stored[f"round{turn}"] for turn in range(about.get("period", 0)))
                period = [Links(a.astype(np.int64), b.astype(np.int64), w) for a, b, w in rounds]
                form, spectrum = about.get("form", "fixed"), stored["eigenvalues"]
                return cls(len(weights), edges_of(weights), weights, spectrum, *rest, form, period)
        except OSError as error:
            raise DstormError(f"cannot read {path}: {error.strerror or error}") from error
        except (ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            raise DstormError(f"{path} is damaged ({error}): delete it and run again") from error


def edges_of(matrix: np.ndarray) -> np.ndarray:
    return np.argwhere(np.triu((matrix != 0) | (matrix.T != 0), 1))


def check_size(agents: int) -> None:
    if not 1 <= agents <= MAX_AGENTS:
        raise DstormError(f"a graph has 1 to {MAX_AGENTS:,} agents, but this one has {agents:,}")
