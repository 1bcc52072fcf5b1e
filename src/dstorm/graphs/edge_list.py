"""From a user's edges, with nodes under any names, to numbered agents and their weights."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Literal, NamedTuple, Self

import numpy as np

from dstorm.base.errors import DstormError
from dstorm.base.natural_order import natural_key
from dstorm.graphs.topology import Topology, check_size
from dstorm.graphs.weights import Names, Rule, from_arrows, from_links, from_matrix

_MISSING = re.compile(r"nan?|n/a|null|none|-?inf|-|\?", re.IGNORECASE)
_SPREADSHEET_ERROR = re.compile(r"#N/A|#[A-Z/0]+[!?]")


def number(text: str) -> float | None:
    """The value of 0.25, 0,25, 1/4 or 25%, or else None."""
    top, slash, bottom = text.replace(",", ".").replace("−", "-").removesuffix("%").partition("/")
    try:
        value = float(top) / (float(bottom) if slash else 1) / (100 if text.endswith("%") else 1)
    except (ValueError, ZeroDivisionError):
        return None
    return value if math.isfinite(value) and "_" not in text else None


class Edge(NamedTuple):
    one: str
    other: str
    weight: str
    """Empty if there is none."""
    place: str
    """Where the user wrote it."""


@dataclass
class EdgeList:
    source: str
    edges: list[Edge]
    notes: list[str]
    nodes: list[str] | None = None
    """All of them, each with a name of its own, if the file declares them."""
    has_direction: bool | None = None
    """If the file declares that."""

    @classmethod
    def inline(cls, entries: Sequence[Sequence[object]]) -> Self:
        edges = []
        for at, entry in enumerate(entries, 1):
            if len(entry) not in (2, 3):
                raise DstormError(f"edge {at}, {entry}, should be two agents and at most a weight")
            one, other, *weight = (str(part).strip() for part in entry)
            edges.append(Edge(one, other, "".join(weight), f"edge {at}"))
        return cls("`edges`", edges, [])

    @property
    def is_one_way(self) -> bool:
        """Whether the file declares an edge that has none in return."""
        pairs = {edge[:2] for edge in self.edges} if self.has_direction else set()
        return any(pair[::-1] not in pairs for pair in pairs)

    def matrix(self) -> tuple[np.ndarray, Names]:
        """The declared weights as they are."""
        agent_of, names = self._numbered(None)
        matrix = np.zeros((len(agent_of), len(agent_of)))
        for edge in self.edges:
            matrix[agent_of[edge.one], agent_of[edge.other]] = self._weight(edge, "given")
        return matrix if self.has_direction else np.where(matrix, matrix, matrix.T), names

    def topology(self, agents: int | None, rule: Rule | Literal["given"] | None) -> Topology:
        third = next((edge for edge in self.edges if edge.weight), None)
        if third and not all(edge.weight for edge in self.edges):
            raise self._fault(
                third,
                f"'{third.weight:.40}' follows the two ends, but other edges have no weight; give"
                " all a weight or none, and write an adjacency list as one edge on each line",
            )
        agent_of, names = self._numbered(agents)
        size = max(agent_of.values(), default=0) + 1
        weights = [self._weight(edge, rule) for edge in self.edges]
        matrix = np.full((size, size), np.nan)
        for edge, weight in zip(self.edges, weights, strict=True):
            pair = agent_of[edge.one], agent_of[edge.other]
            if matrix[pair] != weight and not math.isnan(matrix[pair]):
                raise self._fault(edge, "an earlier line gives this edge another weight")
            matrix[pair] = weight
        listed = ~np.isnan(matrix)
        matrix = np.nan_to_num(np.where(listed, matrix, matrix.T))
        if rule == "given":
            unlisted = np.flatnonzero(~listed.diagonal())
            matrix[unlisted, unlisted] = 1 - matrix[unlisted].sum(axis=1)
            return from_matrix(matrix, rule, names, self.notes)
        rule = rule or "metropolis"
        if self.is_one_way:
            self.notes.append("the file's edges lead one way, but `weights` makes them lead both")
        if any(edge.weight and number(edge.weight) != 1 for edge in self.edges):
            self.notes.append(f"the listed weights only mark the edges, which have {rule} weights")
        if size > 1 and listed.diagonal().any():
            self.notes.append("edges from an agent to itself were left out")
        return from_links((matrix + matrix.T) != 0, rule, names, self.notes)

    def directed(self, agents: int | None) -> Topology:
        """Each edge leads from its first end to its second."""
        if weighted := next((e for e in self.edges if e.weight and number(e.weight) != 1), None):
            raise self._fault(weighted, "a directed graph's weights follow from its degrees")
        agent_of, names = self._numbered(agents)
        arrows = np.eye(max(agent_of.values(), default=0) + 1, dtype=bool)
        for edge in self.edges:
            arrows[agent_of[edge.one], agent_of[edge.other]] = True
        arrows |= arrows.T & (self.has_direction is False)
        return from_arrows(arrows, names, self.notes)

    def _weight(self, edge: Edge, rule: str | None) -> float:
        weight = number(edge.weight)
        if rule == "given":
            if weight is None:
                raise self._fault(edge, "`weights: given` needs a number after the two ends")
            return weight
        if rule is None and edge.weight and weight != 1:
            raise self._fault(
                edge,
                f"'{edge.weight:.40}' follows the two ends; set `weights: given` if these are the"
                " mixing weights, or `weights: metropolis` to use the edges alone",
            )
        return float(weight != 0)

    def _numbered(self, agents: int | None) -> tuple[dict[str, int], Names]:
        """The agent for each spelling of a node, in natural order; and the agents' names."""
        agent_of, names = self._declared(agents) if self.nodes else self._named_by_edges(agents)
        if names == [str(agent) for agent in range(len(names))]:
            return agent_of, None
        listed = ", ".join(names if len(names) <= 12 else [*names[:10], "…", names[-1]])
        self.notes.append(f"agents 0 to {len(names) - 1} are the nodes {listed}")
        return agent_of, names

    def _declared(self, agents: int | None) -> tuple[dict[str, int], list[str]]:
        names = sorted(self.nodes or (), key=lambda name: (_key(name, None), name))
        if agents not in (None, len(names)):
            raise DstormError(f"`agents` is {agents}, but {self.source} has {len(names)} nodes")
        return {name: agent for agent, name in enumerate(names)}, names

    def _named_by_edges(self, agents: int | None) -> tuple[dict[str, int], list[str]]:
        seen = {end: edge for edge in reversed(self.edges) for end in (edge.other, edge.one)}
        spellings = list(dict.fromkeys(end for edge in self.edges for end in edge[:2]))
        values = {text: number(text) for text in spellings}
        numeric = 2 * sum(value is not None for value in values.values()) > len(values)
        for text, value in values.items():
            is_blank = not text or _SPREADSHEET_ERROR.match(text)
            if is_blank or (numeric and _MISSING.fullmatch(text)):
                raise self._fault(seen[text], "one of its ends is missing")
            if value is not None and not value.is_integer():
                raise self._fault(seen[text], f"{text} is no agent: the two ends come first")
        keys = {text: _key(text, value) for text, value in values.items()}
        named = {keys[text]: _shown(text, values[text]) for text in reversed(spellings)}
        order = {key: agent for agent, key in enumerate(sorted(named))}
        names = [named[key] for key in order]
        check_size(max(len(names), 1))
        self._check_count(names, agents)
        if any(values[text] is None and text != named[keys[text]] for text in spellings):
            self.notes.append("names that differ only in letter case were taken as one agent")
        return {text: order[keys[text]] for text in spellings}, names

    def _check_count(self, names: list[str], agents: int | None) -> None:
        """A number that no edge mentions is an agent on its own, unless `agents` says not."""
        if agents == max(len(names), 1):
            return
        if not names:
            raise DstormError(f"{self.source} is empty, which suits only `agents: 1`")
        absent: list[int] = []
        if all(name.isdecimal() for name in names) and int(names[-1]) <= (agents or 2 * len(names)):
            first = 0 if names[0] == "0" else 1
            last = first + agents - 1 if agents else int(names[-1])
            absent = sorted(set(range(first, last + 1)) - set(map(int, names)))
        if absent or (agents or 0) > len(names):
            lonely = f"node {absent[0]} has no edge" if absent else "the others have no edge"
            raise DstormError(
                f"{self.source} joins {len(names)} agents and {lonely}, so the graph is"
                " disconnected (Assumption 2, connected graph); add an edge, or set"
                f" `agents: {len(names)}`"
            )
        if agents:
            raise DstormError(
                f"`agents` is {agents}, but {self.source} names {len(names)} nodes:"
                f" {', '.join(names[:12])}{', …' * (len(names) > 12)}"
            )

    def _fault(self, edge: Edge, message: str) -> DstormError:
        return DstormError(f"{self.source}, {edge.place} ({edge.one}, {edge.other}): {message}")


def _shown(text: str, value: float | None) -> str:
    if value is None:
        return text
    return str(int(text if text.isdecimal() else value))


def _key(text: str, value: float | None) -> tuple[int, Decimal | str, str]:
    """One sort key for all spellings of a node. A data set's sites are sorted in the same way."""
    return natural_key(_shown(text, value).casefold())
