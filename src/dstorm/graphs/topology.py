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
from dstorm.graphs.links import Links, matching_along, random_matching

FORMAT = 3
"""Format 1 has only fixed, undirected graphs. 3 is written only for matchings along edges."""
ROUNDS_SHOWN = 8
"""The most rounds of a sequence that a summary has."""
MATCHINGS_SHOWN = 4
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
    """Those of `weights`, ascending. If it is not symmetric, those of its symmetric part."""
    rho: float
    """‖W − 11ᵀ/N‖₂. It is exactly 0 if W averages.

    `changing.py` and `weights.from_directed` say what it is for the other forms.
    """
    names: list[str] | None = None
    """What the user calls each agent, unless that is just its number from 0."""
    notes: list[str] = field(default_factory=list)
    """What was assumed or mended on the way."""
    form: Literal["fixed", "sequence", "matchings", "directed"] = "fixed"
    """`fixed` is one symmetric W. A `sequence` repeats doubly stochastic rounds, and `matchings`
    pair the agents at random in each round. A `directed` graph's rows need not sum to 1."""
    period: list[Links] = field(default_factory=list)
    """A sequence's rounds, which repeat."""
    along_edges: bool = False
    """Whether `matchings` pair only the ends of `edges`, and not any two agents."""

    def links(self, round_number: int, seed: int) -> Links:
        """The links of that round, counted from 0. The run's seed draws random matchings."""
        if self.form == "matchings":
            rng = stream(seed, "matching", round_number)
            if self.along_edges:
                return matching_along(self.edges, self.agents, rng)
            return random_matching(self.agents, rng)
        if self.period:
            return self.period[round_number % len(self.period)]
        return Links.of_matrix(self.weights)

    def spanning_tree(self) -> np.ndarray:
        """The edges of a breadth-first search from agent 0, with a row (parent, child) for each."""
        from scipy.sparse import csgraph, csr_array

        adjacency = csr_array((self.weights != 0) | (self.weights.T != 0))
        order, parents = csgraph.breadth_first_order(adjacency, 0)
        return np.stack([parents[order[1:]], order[1:]], axis=1).astype(np.int64)

    def is_one_way(self) -> bool:
        """Whether some round has a link with no link of the same weight back."""
        if self.form == "directed":
            return not np.array_equal(self.weights, self.weights.T)
        return not all(links.is_symmetric(self.agents) for links in self.period)

    def is_doubly_stochastic(self) -> bool:
        """Whether the rows of every round sum to 1, as its columns do."""
        return self.form != "directed" or bool(abs(self.weights.sum(axis=1) - 1).max() < 1e-12)

    def summary(self) -> dict[str, Any]:
        """What a study's results keep of the graph, as JSON, in order to draw it."""
        shown = {
            "fixed": 0,
            "directed": 1,
            "matchings": MATCHINGS_SHOWN,
            "sequence": min(len(self.period), ROUNDS_SHOWN),
        }[self.form]
        pairs_anyone = self.form == "matchings" and not self.along_edges
        summary: dict[str, Any] = {
            "agents": self.agents,
            "edges": [] if pairs_anyone else self.edges.tolist(),
        }
        if shown:
            rounds = [self.links(number, seed=0) for number in range(shown)]
            arrows = [np.c_[links.senders, links.receivers].tolist() for links in rounds]
            summary |= {"form": self.form, "period": len(self.period), "rounds": arrows}
        return summary | {"rho": self.rho, "names": self.names, "notes": self.notes}

    def save(self, path: Path) -> None:
        """Write the .npz file that `open` reads."""
        about = {
            "format": FORMAT if self.along_edges else 2,
            "rho": self.rho,
            "names": self.names,
            "notes": self.notes,
            "form": self.form,
            "period": len(self.period),
        }
        if self.along_edges:
            about["along_edges"] = True
        rounds: dict[str, Any] = {
            f"round{number}": np.stack(links) for number, links in enumerate(self.period)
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
                weights = stored["weights"]
                rounds = (stored[f"round{number}"] for number in range(about.get("period", 0)))
                return cls(
                    agents=len(weights),
                    edges=edges_of(weights),
                    weights=weights,
                    eigenvalues=stored["eigenvalues"],
                    rho=about["rho"],
                    names=about["names"],
                    notes=about["notes"],
                    form=about.get("form", "fixed"),
                    period=[Links(i.astype(np.int64), j.astype(np.int64), w) for i, j, w in rounds],
                    along_edges=about.get("along_edges", False),
                )
        except OSError as error:
            raise DstormError(f"cannot read {path}: {error.strerror or error}") from error
        except (ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            raise DstormError(f"{path} is damaged ({error}): delete it and run again") from error


def edges_of(matrix: np.ndarray) -> np.ndarray:
    """A row (i, j) with i < j for each pair that has a non-zero entry in either direction."""
    return np.argwhere(np.triu((matrix != 0) | (matrix.T != 0), 1))


def check_size(agents: int) -> None:
    if not 1 <= agents <= MAX_AGENTS:
        raise DstormError(f"a graph has 1 to {MAX_AGENTS:,} agents, but this one has {agents:,}")
