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
from dstorm.graphs.nodes import NAMES_LISTED, order_note
from dstorm.graphs.topology import Topology, check_size
from dstorm.graphs.weights import Names, Rule, from_adjacency, from_directed, from_matrix

_MISSING = re.compile(r"nan?|n/a|null|none|-?inf|-|\?", re.IGNORECASE)
_SPREADSHEET_ERROR = re.compile(r"#N/A|#[A-Z/0]+[!?]")
_SortKey = tuple[int, Decimal | str, str]


def parse_number(text: str) -> float | None:
    """The value of 0.25, 0,25, 1/4 or 25%, or else None."""
    plain = text.replace(",", ".").replace("−", "-").removesuffix("%")
    numerator, slash, denominator = plain.partition("/")
    try:
        value = float(numerator) / float(denominator) if slash else float(numerator)
    except (ValueError, ZeroDivisionError):
        return None
    if not math.isfinite(value) or "_" in text:  # Python reads 1_2 as 12
        return None
    return value / 100 if text.endswith("%") else value


class Edge(NamedTuple):
    """An edge as the user wrote it."""

    source: str
    target: str
    weight: str
    """Empty if there is none."""
    place: str
    """Such as "line 3", for messages."""

    @property
    def is_weighted(self) -> bool:
        """Whether it has a weight other than 1."""
        return bool(self.weight) and parse_number(self.weight) != 1


@dataclass
class EdgeList:
    """The edges of a file or a study, before their nodes are numbered."""

    origin: str
    """The file or key that they come from, for messages."""
    edges: list[Edge]
    notes: list[str]
    """What was assumed on the way, to tell the user."""
    nodes: list[str] | None = None
    """All nodes, each with a name of its own, if the file declares them."""
    has_direction: bool | None = None
    """Whether the file declares its edges directed. None if its format cannot say."""

    @classmethod
    def inline(cls, entries: Sequence[Sequence[object]]) -> Self:
        """From the `edges` of a study."""
        edges = []
        for at, entry in enumerate(entries, 1):
            if len(entry) not in (2, 3):
                raise DstormError(f"edge {at}, {entry}, should be two agents and at most a weight")
            source, target, *weight = (str(part).strip() for part in entry)
            edges.append(Edge(source, target, "".join(weight), f"edge {at}"))
        return cls(origin="`edges`", edges=edges, notes=[])

    @property
    def is_one_way(self) -> bool:
        """Whether the file declares an edge that has none in return."""
        if not self.has_direction:
            return False
        pairs = {(edge.source, edge.target) for edge in self.edges}
        return any((target, source) not in pairs for source, target in pairs)

    def matrix(self) -> tuple[np.ndarray, Names]:
        """The declared weights as they are, and the agents' names."""
        agent_of, names = self._number_nodes(agents=None)
        matrix = np.zeros((len(agent_of), len(agent_of)))
        for edge in self.edges:
            matrix[agent_of[edge.source], agent_of[edge.target]] = self._weight(edge, "given")
        if not self.has_direction:
            matrix = np.where(matrix, matrix, matrix.T)
        return matrix, names

    def undirected_topology(
        self, agents: int | None, rule: Rule | Literal["given"] | None
    ) -> Topology:
        """Each edge leads both ways. `agents` and `rule` are the graph's settings, if given."""
        self._check_all_or_no_weights()
        agent_of, names = self._number_nodes(agents)
        matrix = self._listed_weights(agent_of, rule)
        listed = ~np.isnan(matrix)
        matrix = np.nan_to_num(np.where(listed, matrix, matrix.T))
        if rule == "given":
            unlisted = np.flatnonzero(~listed.diagonal())
            matrix[unlisted, unlisted] = 1 - matrix[unlisted].sum(axis=1)
            return from_matrix(matrix, rule, names, self.notes)
        rule = rule or "metropolis"
        if self.is_one_way:
            self.notes.append("the file's edges lead one way, but `weights` makes them lead both")
        if any(edge.is_weighted for edge in self.edges):
            self.notes.append(f"the listed weights only mark the edges, which have {rule} weights")
        if len(matrix) > 1 and listed.diagonal().any():
            self.notes.append("edges from an agent to itself were left out")
        return from_adjacency((matrix + matrix.T) != 0, rule, names, self.notes)

    def directed_topology(self, agents: int | None) -> Topology:
        """Each edge leads from its source to its target, unless the file declares otherwise."""
        for edge in self.edges:
            if edge.is_weighted:
                raise self._fault(edge, "a directed graph's weights follow from its degrees")
        agent_of, names = self._number_nodes(agents)
        arrows = np.eye(max(agent_of.values(), default=0) + 1, dtype=bool)
        for edge in self.edges:
            arrows[agent_of[edge.source], agent_of[edge.target]] = True
        if self.has_direction is False:
            arrows = arrows | arrows.T
        return from_directed(arrows, names, self.notes)

    def _check_all_or_no_weights(self) -> None:
        with_weight = [edge for edge in self.edges if edge.weight]
        if 0 < len(with_weight) < len(self.edges):
            edge = with_weight[0]
            raise self._fault(
                edge,
                f"'{edge.weight:.40}' follows the two ends, but other edges have no weight; give"
                " all a weight or none, and write an adjacency list as one edge on each line",
            )

    def _listed_weights(self, agent_of: dict[str, int], rule: str | None) -> np.ndarray:
        """Each edge's weight at [source, target], and NaN where no edge is listed."""
        size = max(agent_of.values(), default=0) + 1
        weights = [self._weight(edge, rule) for edge in self.edges]
        matrix = np.full((size, size), np.nan)
        for edge, weight in zip(self.edges, weights, strict=True):
            pair = agent_of[edge.source], agent_of[edge.target]
            if matrix[pair] != weight and not math.isnan(matrix[pair]):
                raise self._fault(edge, "an earlier line gives this edge another weight")
            matrix[pair] = weight
        return matrix

    def _weight(self, edge: Edge, rule: str | None) -> float:
        """The edge's own weight if they are `given`. Otherwise 1, or 0 if it is listed as 0."""
        weight = parse_number(edge.weight)
        if rule == "given":
            if weight is None:
                raise self._fault(edge, "`weights: given` needs a number after the two ends")
            return weight
        if rule is None and edge.is_weighted:
            raise self._fault(
                edge,
                f"'{edge.weight:.40}' follows the two ends; set `weights: given` if these are the"
                " mixing weights, or `weights: metropolis` to use the edges alone",
            )
        return 0.0 if weight == 0 else 1.0

    def _number_nodes(self, agents: int | None) -> tuple[dict[str, int], Names]:
        """The agent for each spelling of a node, in natural order; and the agents' names."""
        number = self._number_declared_nodes if self.nodes else self._number_ends_of_edges
        agent_of, names = number(agents)
        if names == [str(agent) for agent in range(len(names))]:
            return agent_of, None
        self.notes.append(order_note(names))
        return agent_of, names

    def _number_declared_nodes(self, agents: int | None) -> tuple[dict[str, int], list[str]]:
        names = sorted(self.nodes or (), key=lambda name: (_sort_key(name), name))
        if agents not in (None, len(names)):
            raise DstormError(f"`agents` is {agents}, but {self.origin} has {len(names)} nodes")
        return {name: agent for agent, name in enumerate(names)}, names

    def _number_ends_of_edges(self, agents: int | None) -> tuple[dict[str, int], list[str]]:
        """Here 1, 01 and 1.0 spell one node, and so do names that differ only in letter case."""
        first_edge: dict[str, Edge] = {}
        for edge in self.edges:
            first_edge.setdefault(edge.source, edge)
            first_edge.setdefault(edge.target, edge)
        values = {text: parse_number(text) for text in first_edge}
        self._check_ends(values, first_edge)

        keys = {}
        name_by_key: dict[_SortKey, str] = {}
        for text, value in values.items():
            name = _node_name(text, value)
            keys[text] = _sort_key(name)
            name_by_key.setdefault(keys[text], name)
        agent_by_key = {key: agent for agent, key in enumerate(sorted(name_by_key))}
        names = [name_by_key[key] for key in agent_by_key]
        check_size(max(len(names), 1))
        self._check_count(names, agents)
        if any(values[text] is None and text != name_by_key[key] for text, key in keys.items()):
            self.notes.append("names that differ only in letter case were taken as one agent")
        return {text: agent_by_key[key] for text, key in keys.items()}, names

    def _check_ends(self, values: dict[str, float | None], first_edge: dict[str, Edge]) -> None:
        mostly_numbers = 2 * sum(value is not None for value in values.values()) > len(values)
        for text, value in values.items():
            is_blank = not text or _SPREADSHEET_ERROR.match(text)
            if is_blank or (mostly_numbers and _MISSING.fullmatch(text)):
                raise self._fault(first_edge[text], "one of its ends is missing")
            if value is not None and not value.is_integer():
                raise self._fault(first_edge[text], f"{text} is no agent: the two ends come first")

    def _check_count(self, names: list[str], agents: int | None) -> None:
        """A number that no edge mentions is an agent with no edge, unless `agents` says not."""
        if agents == max(len(names), 1):
            return
        if not names:
            raise DstormError(f"{self.origin} is empty, which suits only `agents: 1`")
        absent = _absent_numbers(names, agents)
        if absent or (agents or 0) > len(names):
            lonely = f"node {absent[0]} has no edge" if absent else "the others have no edge"
            raise DstormError(
                f"{self.origin} joins {len(names)} agents and {lonely}, so the graph is"
                " disconnected (Assumption 2, connected graph); add an edge, or set"
                f" `agents: {len(names)}`"
            )
        if agents:
            listed = [*names[:NAMES_LISTED], "…"] if len(names) > NAMES_LISTED else names
            raise DstormError(
                f"`agents` is {agents}, but {self.origin} names {len(names)} nodes:"
                f" {', '.join(listed)}"
            )

    def _fault(self, edge: Edge, message: str) -> DstormError:
        return DstormError(f"{self.origin}, {edge.place} ({edge.source}, {edge.target}): {message}")


def _absent_numbers(names: list[str], agents: int | None) -> list[int]:
    """The gaps, if the sorted names count from 0 or 1. Large numbers are taken for identifiers."""
    if not all(name.isdecimal() for name in names) or int(names[-1]) > (agents or 2 * len(names)):
        return []
    first = 0 if names[0] == "0" else 1
    last = first + agents - 1 if agents else int(names[-1])
    return sorted(set(range(first, last + 1)) - set(map(int, names)))


def _node_name(text: str, value: float | None) -> str:
    """A number as a plain integer, and anything else as it is."""
    if value is None:
        return text
    return str(int(text if text.isdecimal() else value))  # a float would round a long number


def _sort_key(name: str) -> _SortKey:
    """One key for all letter cases of a name. A data set's sites are sorted in the same way."""
    return natural_key(name.casefold())
