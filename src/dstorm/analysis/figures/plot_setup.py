"""Pictures of the graphs and the partitions. Experiments that have the same one share a panel."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, Patch
from matplotlib.ticker import FuncFormatter, MaxNLocator

from dstorm.analysis.figures import canvas
from dstorm.analysis.figures.style import BLUE
from dstorm.analysis.results import Experiment, Graph, Record, Results

# Paul Tol's muted set, ordered so that neighbours in a stack differ in lightness.
_CLASS_COLOURS = [
    *("#332288", "#DDCC77", "#117733", "#88CCEE", "#882255"),
    *("#44AA99", "#CC6677", "#DDDDDD", "#AA4499", "#999933"),
]
_MOST_NAMED, _MOST_LAID_OUT, _MOST_EDGES = 16, 64, 5000


def _distinct(results: Results, key: Callable[[Record], Any]) -> list[list[Experiment]]:
    groups: dict[str, list[Experiment]] = {}
    for experiment in results.experiments.values():
        groups.setdefault(repr(key(experiment.record)), []).append(experiment)
    return list(groups.values())


def _sheet(
    groups: list[list[Experiment]], columns: int, width: float, height: float
) -> tuple[Figure, Iterator[tuple[Record, float, float]]]:
    """A figure with a named cell for each group; and each one's record, left edge and top edge."""
    columns = min(columns, len(groups))
    figure = Figure(figsize=(columns * width, math.ceil(len(groups) / columns) * height))
    places = []
    for number, group in enumerate(groups):
        left, top = number % columns * width, number // columns * height
        more = f" and {len(group) - 2} more" * (len(group) > 2)
        names = ", ".join(experiment.name for experiment in group[:2]) + more
        title = canvas.wrapped(names, int(11 * width))
        lowered = 0.15 * ("\n" not in title)
        canvas.write(
            figure, left + width / 2, top + 0.08 + lowered, title, ha="center", weight="bold"
        )
        places.append((group[0].record, left, top + 0.42))
    return figure, iter(places)


def _positions(graph: Graph) -> np.ndarray:
    """Where each agent is drawn, within the square from −1 to 1."""
    n = graph.agents
    angles = 2 * np.pi * np.arange(n) / n
    circle = np.c_[np.sin(angles), np.cos(angles)] * (n > 1)
    ring = all(abs(i - j) in (1, n - 1) for i, j in graph.edges)
    if ring or graph.rounds or n > _MOST_LAID_OUT or 4 * len(graph.edges) > n * (n - 1):
        return circle
    network = nx.empty_graph(n)
    network.add_edges_from(graph.edges)
    # Springs from a circle leave a ladder twisted, so they start from classical scaling.
    squares = np.minimum(nx.floyd_warshall_numpy(network), n) ** 2
    centring = np.eye(n) - 1 / n
    sizes, directions = np.linalg.eigh(-centring @ squares @ centring / 2)
    start = directions[:, :-3:-1] * np.sqrt(np.abs(sizes[:-3:-1])) + 0.05 * circle
    placed = nx.kamada_kawai_layout(network, pos=dict(enumerate(start)))
    return np.array([placed[agent] for agent in range(n)])


def _draw_graph(axes: Axes, graph: Graph, links: list[tuple[int, int]] | None = None) -> None:
    """All its edges, or the `links` of one round, from sender to receiver."""
    points, present = _positions(graph), set(links or [])
    arrows = [(one, other) for one, other in links or [] if (other, one) not in present]
    edges = (
        graph.edges
        if links is None
        else [pair for pair in links if pair < pair[::-1] and pair[::-1] in present]
    )
    axes.set(xlim=(-1.15, 1.15), ylim=(-1.15, 1.15))
    axes.set_axis_off()
    if len(edges) + len(arrows) > _MOST_EDGES:
        axes.text(0, 0, "too many edges to draw", ha="center", color=canvas.GREY)
    else:
        _draw_links(axes, points, edges, arrows)
    if graph.agents > _MOST_NAMED:
        axes.plot(*points.T, "o", color=BLUE, markersize=max(1, min(6, 200 / graph.agents)), mew=0)
        return
    box = {"boxstyle": "round,pad=0.35,rounding_size=0.7", "fc": BLUE, "lw": 0}
    for (x, y), name in zip(points, graph.names or range(graph.agents), strict=False):
        text = canvas.wrapped(str(name), 10, 1)
        axes.text(x, y, text, ha="center", va="center", color="white", size=8, bbox=box)


def _draw_links(axes: Axes, points: np.ndarray, edges: list[Any], arrows: list[Any]) -> None:
    width = 0.9 if len(edges) + len(arrows) < 100 else 0.25
    if edges:
        ends = points[np.array(edges)]
        path = np.concatenate([ends, np.full((len(ends), 1, 2), np.nan)], axis=1).reshape(-1, 2)
        axes.plot(*path.T, color="#888888", linewidth=width, path_effects=canvas.ROUNDED)
    gap = 8 if len(points) <= _MOST_NAMED else 2
    look = {
        "color": "#666666",
        "linewidth": width,
        "mutation_scale": 9 * width**0.5,
        "shrinkA": gap,
        "shrinkB": gap,
    }
    for one, other in arrows:
        axes.add_patch(FancyArrowPatch(points[one], points[other], arrowstyle="-|>", **look))


def describe_graph(graph: Graph) -> str:
    agents, edges = graph.agents, len(graph.edges)
    # Near 1 it is the gap that matters, so keep three of its digits.
    digits = max(4, 2 - math.floor(math.log10(max(1 - graph.rho, 1e-12))))
    links = {
        "fixed": f"{edges:,} edge{'s' * (edges != 1)}",
        "sequence": f"{graph.period} round{'s' * (graph.period != 1)}",
        "matchings": "random pairs",
    }.get(graph.form, "directed")
    return f"{agents:,} agent{'s' * (agents != 1)}, {links}, ρ = {graph.rho:.{digits}f}"


def graphs_figure(results: Results) -> Figure:
    groups = _distinct(
        results, lambda r: (r.graph.edges, round(r.graph.rho, 9), r.graph.names, r.graph.rounds)
    )
    figure, places = _sheet(groups, 4, 3.0, 3.1)
    for record, left, top in places:
        canvas.write(figure, left + 1.5, top, describe_graph(record.graph), ha="center")
        one_round = (
            record.graph.rounds[0] if record.graph.form in ("directed", "matchings") else None
        )
        _draw_graph(canvas.panel(figure, left + 0.3, top + 0.22, 2.4, 2.4), record.graph, one_round)
    return figure


def rounds_figure(results: Results) -> Figure | None:
    """Four rounds to a line, for each graph that changes."""
    groups = _distinct(results, lambda record: (record.graph.rounds, record.graph.agents))
    firsts = [
        group[0] for group in groups if group[0].record.graph.form in ("sequence", "matchings")
    ]
    lines = [math.ceil(len(one.record.graph.rounds) / 4) for one in firsts]
    if not firsts:
        return None
    figure, top = Figure(figsize=(12, 0.3 * len(lines) + 2.8 * sum(lines))), 0.0
    for experiment, count in zip(firsts, lines, strict=True):
        graph = experiment.record.graph
        canvas.write(
            figure, 0.12, top + 0.08, canvas.wrapped(experiment.name, 110, 1), weight="bold"
        )
        for number, links in enumerate(graph.rounds):
            left, high = number % 4 * 3.0, top + 0.3 + number // 4 * 2.8
            of = f"of {graph.period}" if graph.period else "for seed 0"
            canvas.write(figure, left + 1.5, high, f"Round {number + 1} {of}", ha="center")
            _draw_graph(canvas.panel(figure, left + 0.3, high + 0.22, 2.4, 2.4), graph, links)
        top += 0.3 + 2.8 * count
    return figure


def _draw_partition(axes: Axes, record: Record) -> None:
    partition, classes = record.partition, [str(name) for name in record.data.classes or []]
    agents, by_class = len(partition.sizes), np.size(partition.class_counts or []) > 0
    counts = np.array(partition.class_counts if by_class else np.c_[partition.sizes])
    if counts.shape[1] > len(_CLASS_COLOURS):
        image = axes.imshow(counts.T, aspect="auto", cmap="cividis", origin="lower", vmin=0)
        axes.figure.colorbar(image, cax=axes.inset_axes((1.04, 0, 0.04, 1)), label="Training rows")
        axes.set_ylabel("Class, by number")
    else:
        # One outline for each class, with a gap after each agent: far quicker than bars.
        half = 0.42 if agents <= _MOST_LAID_OUT else 0.5
        x = (np.arange(agents)[:, None] + [-half, -half, half, half]).ravel()
        colours = _CLASS_COLOURS[: counts.shape[1]] if by_class else [BLUE]
        for tops, colour in reversed(list(zip(counts.cumsum(axis=1).T, colours, strict=True))):
            canvas.shade(axes, x, 0 * x, np.outer(tops, [0, 1, 1, 0]).ravel(), color=colour)
        axes.set(xlim=(-0.6, agents - 0.4), ylim=(0, 1.04 * counts.sum(axis=1).max()))
        axes.set_ylabel("Training rows")
        if by_class and len(classes) == len(colours):
            handles = [Patch(color=colour) for colour in reversed(colours)]
            look = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "fontsize": 8}
            labels = [canvas.wrapped(name, 12, 1) for name in reversed(classes)]
            canvas.legend(axes, handles, labels, title="Class", handlelength=1, **look)
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.yaxis.set_major_formatter(FuncFormatter(canvas.tick_text))
    if partition.names and agents <= _MOST_NAMED:
        names = [canvas.wrapped(str(name), 12, 1) for name in partition.names]
        axes.set_xticks(range(agents), names, rotation=40, ha="right", rotation_mode="anchor")
    else:
        axes.xaxis.set_major_locator(MaxNLocator(9, integer=True, min_n_ticks=1))
        axes.set_xlabel("Agent")


def partitions_figure(results: Results) -> Figure:
    groups = _distinct(results, lambda record: (record.partition, record.data.classes))
    figure, places = _sheet(groups, 3, 4.3, 3.3)
    for record, left, top in places:
        unused = record.partition.remainder
        text = f"seed {record.partition.seed}"
        text += f"; {unused:,} row{'s' * (unused != 1)} left over" * bool(unused)
        canvas.write(figure, left + 2.15, top, text, ha="center")
        _draw_partition(canvas.panel(figure, left + 0.8, top + 0.25, 2.4, 1.95), record)
    return figure
