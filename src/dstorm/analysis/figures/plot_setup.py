"""Figures of the graphs and the partitions. Experiments that have the same one share a panel."""

import math
from collections.abc import Callable
from typing import Any

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, Patch
from matplotlib.ticker import FuncFormatter, MaxNLocator

from dstorm.analysis.figures import canvas, scales
from dstorm.analysis.figures.style import BLUE
from dstorm.analysis.results import Experiment, Results
from dstorm.analysis.study_json import StoredExperiment, StoredGraph

# Paul Tol's muted set, ordered so that neighbours in a stack differ in lightness.
_CLASS_COLOURS = [
    *("#332288", "#DDCC77", "#117733", "#88CCEE", "#882255"),
    *("#44AA99", "#CC6677", "#DDDDDD", "#AA4499", "#999933"),
]
_MAX_NAMED_AGENTS = 16
_MAX_SPACED_AGENTS = 64  # more agents stand on a circle, and their bars have no gaps
_MAX_EDGES = 5000

Links = list[tuple[int, int]]


def graphs_figure(results: Results) -> Figure | None:
    def identity(stored: StoredExperiment) -> Any:
        graph = stored.graph
        return graph.edges, round(graph.rho, 9), graph.names, graph.rounds

    groups = _grouped(results, identity)
    if not groups:
        return None
    figure, cells = _titled_cells(results, groups, columns=4, width=3.0, height=3.1)
    for stored, left, top in cells:
        graph = stored.graph
        links = graph.rounds[0] if graph.form in ("directed", "matchings") else None
        _draw_graph(_graph_panel(figure, left, top, _describe_graph(graph)), graph, links)
    return figure


def rounds_figure(results: Results) -> Figure | None:
    """The first rounds of each graph that changes, four to a row."""
    groups = _grouped(results, lambda stored: (stored.graph.rounds, stored.graph.agents))
    changing = [
        first for first, *_ in groups if first.stored.graph.form in ("sequence", "matchings")
    ]
    if not changing:
        return None
    row_counts = [math.ceil(len(experiment.stored.graph.rounds) / 4) for experiment in changing]
    figure = Figure(figsize=(12, 0.3 * len(changing) + 2.8 * sum(row_counts)))
    top = 0.0
    for experiment, rows in zip(changing, row_counts, strict=True):
        graph = experiment.stored.graph
        canvas.fit(canvas.write(figure, 0.12, top + 0.08, experiment.name, weight="bold"), 11.7)
        ending = f"of {graph.period}" if graph.period else "for seed 0"
        for number, links in enumerate(graph.rounds):
            row, column = divmod(number, 4)
            title = f"Round {number + 1} {ending}"
            axes = _graph_panel(figure, column * 3.0, top + 0.3 + row * 2.8, title)
            _draw_graph(axes, graph, links)
        top += 0.3 + 2.8 * rows
    return figure


def partitions_figure(results: Results) -> Figure | None:
    groups = _grouped(results, lambda stored: (stored.partition, stored.data.classes))
    if not groups:
        return None
    figure, cells = _titled_cells(results, groups, columns=3, width=4.3, height=3.3)
    for stored, left, top in cells:
        text = f"seed {stored.partition.seed}"
        if unused := stored.partition.remainder:
            text += f"; {unused:,} {_plural('row', unused)} left over"
        canvas.write(figure, left + 2.15, top, text, ha="center")
        axes = canvas.panel(figure, left + 0.8, top + 0.25, width=2.4, height=1.95)
        compared = [
            one.partition.sizes
            for one, _, _ in cells
            if (one.data.digest, one.graph.agents) == (stored.data.digest, stored.graph.agents)
        ]
        _draw_partition(axes, stored, most_rows=max(map(max, compared)))
    return figure


def _plural(noun: str, count: int) -> str:
    return noun if count == 1 else f"{noun}s"


def _grouped(results: Results, key: Callable[[StoredExperiment], Any]) -> list[list[Experiment]]:
    """The experiments, in groups that have the same `key`."""
    groups: dict[str, list[Experiment]] = {}
    for experiment in results.experiments.values():
        groups.setdefault(repr(key(experiment.stored)), []).append(experiment)
    return list(groups.values())


def _group_title(results: Results, group: list[Experiment]) -> str:
    """Its experiments' names. One with `vary` stands for its combinations, if all are there."""
    names = {experiment.name: experiment.name for experiment in group}
    for base, combinations in results.varied.items():
        if names.keys() >= combinations.keys():
            names |= dict.fromkeys(combinations, base)
    first, *others = dict.fromkeys(names.values())
    return f"{first} and {len(others)} more" if len(others) > 1 else ", ".join([first, *others])


def _titled_cells(
    results: Results, groups: list[list[Experiment]], columns: int, width: float, height: float
) -> tuple[Figure, list[tuple[StoredExperiment, float, float]]]:
    """A figure with a cell for each group; and each cell's experiment, left edge and top edge."""
    columns = min(columns, len(groups))
    figure = Figure(figsize=(columns * width, math.ceil(len(groups) / columns) * height))
    cells = []
    for number, group in enumerate(groups):
        left = number % columns * width
        top = number // columns * height
        names = _group_title(results, group)
        title = canvas.write(
            figure, left + width / 2, top + 0.38, names, ha="center", weight="bold"
        )
        title.set_verticalalignment("bottom")
        canvas.fit(title, width - 0.2, lines=2)
        cells.append((group[0].stored, left, top + 0.42))
    return figure, cells


def _describe_graph(graph: StoredGraph) -> str:
    links = {
        "fixed": f"{len(graph.edges):,} {_plural('edge', len(graph.edges))}",
        "sequence": f"{graph.period} {_plural('round', graph.period)}",
        "matchings": "random pairs",
    }.get(graph.form, "directed")
    # Near 1 it is the gap that matters, so keep three of its digits.
    digits = max(4, 2 - math.floor(math.log10(max(1 - graph.rho, 1e-12))))
    return f"{graph.agents:,} {_plural('agent', graph.agents)}, {links}, ρ = {graph.rho:.{digits}f}"


def _graph_panel(figure: Figure, left: float, top: float, title: str) -> Axes:
    canvas.fit(canvas.write(figure, left + 1.5, top, title, ha="center"), 2.9)
    return canvas.panel(figure, left + 0.3, top + 0.22, width=2.4, height=2.4)


def _positions(graph: StoredGraph) -> np.ndarray:
    """Where each agent is drawn, of shape (agents, 2), within the square from −1 to 1."""
    n = graph.agents
    if n == 1:
        return np.zeros((1, 2))
    angles = 2 * np.pi * np.arange(n) / n
    circle = np.c_[np.sin(angles), np.cos(angles)]
    is_ring = all(abs(i - j) in (1, n - 1) for i, j in graph.edges)
    is_dense = 4 * len(graph.edges) > n * (n - 1)
    if is_ring or is_dense or graph.rounds or n > _MAX_SPACED_AGENTS:
        return circle
    network = nx.empty_graph(n)
    network.add_edges_from(graph.edges)
    # Springs from a circle leave a ladder twisted, so they start from classical scaling.
    squared_distances = np.minimum(nx.floyd_warshall_numpy(network), n) ** 2
    centring = np.eye(n) - 1 / n
    eigenvalues, eigenvectors = np.linalg.eigh(-centring @ squared_distances @ centring / 2)
    largest_two = slice(-1, -3, -1)
    start = eigenvectors[:, largest_two] * np.sqrt(np.abs(eigenvalues[largest_two])) + 0.05 * circle
    layout = nx.kamada_kawai_layout(network, pos=dict(enumerate(start)))
    return np.array([layout[agent] for agent in range(n)])


def _draw_graph(axes: Axes, graph: StoredGraph, links: Links | None) -> None:
    """Draw all its edges, or else the `links` of one round, which go from sender to receiver."""
    points = _positions(graph)
    edges = graph.edges
    arrows = []
    if links is not None:
        present = set(links)
        edges = [(i, j) for i, j in links if i < j and (j, i) in present]
        arrows = [(i, j) for i, j in links if (j, i) not in present]
    axes.set(xlim=(-1.15, 1.15), ylim=(-1.15, 1.15))
    axes.set_axis_off()
    if len(edges) + len(arrows) > _MAX_EDGES:
        axes.text(0, 0, "too many edges to draw", ha="center", color=canvas.GREY)
    else:
        _draw_links(axes, points, edges, arrows)
    if graph.agents > _MAX_NAMED_AGENTS:
        axes.plot(*points.T, "o", color=BLUE, markersize=max(1, min(6, 200 / graph.agents)), mew=0)
        return
    box = {"boxstyle": "round,pad=0.35,rounding_size=0.7", "fc": BLUE, "lw": 0}
    for (x, y), name in zip(points, graph.names or range(graph.agents), strict=False):
        text = canvas.wrapped(str(name), 10, lines=1)
        axes.text(x, y, text, ha="center", va="center", color="white", size=8, bbox=box)


def _draw_links(axes: Axes, points: np.ndarray, edges: Links, arrows: Links) -> None:
    width = 0.9 if len(edges) + len(arrows) < 100 else 0.25
    if edges:  # as one line, which a NaN breaks after each edge
        ends = points[np.array(edges)]
        path = np.concatenate([ends, np.full((len(ends), 1, 2), np.nan)], axis=1).reshape(-1, 2)
        axes.plot(*path.T, color="#888888", linewidth=width, path_effects=canvas.ROUNDED)
    gap = 8 if len(points) <= _MAX_NAMED_AGENTS else 2
    look = {
        "color": "#666666",
        "linewidth": width,
        "mutation_scale": 9 * width**0.5,
        "shrinkA": gap,
        "shrinkB": gap,
    }
    for sender, receiver in arrows:
        axes.add_patch(FancyArrowPatch(points[sender], points[receiver], arrowstyle="-|>", **look))


def _draw_partition(axes: Axes, stored: StoredExperiment, most_rows: int) -> None:
    """Draw each agent's rows as a bar, stacked by class; or for many classes, as a heat map.

    The bars' axis reaches to `most_rows`, which partitions of the same data among as many agents
    share.
    """
    partition = stored.partition
    agents = len(partition.sizes)
    by_class = np.size(partition.class_counts or []) > 0
    counts = np.array(partition.class_counts if by_class else np.c_[partition.sizes])
    if counts.shape[1] > len(_CLASS_COLOURS):
        image = axes.imshow(counts.T, aspect="auto", cmap="cividis", origin="lower", vmin=0)
        axes.figure.colorbar(image, cax=axes.inset_axes((1.04, 0, 0.04, 1)), label="Training rows")
        axes.set_ylabel("Class, by number")
    else:
        colours = _CLASS_COLOURS[: counts.shape[1]] if by_class else [BLUE]
        _draw_stacked_bars(axes, counts, colours)
        axes.set_ylim(0, 1.04 * most_rows)
        classes = stored.data.classes or []
        if by_class and len(classes) == len(colours):
            handles = [Patch(color=colour) for colour in reversed(colours)]
            labels = [canvas.wrapped(str(name), 12, lines=1) for name in reversed(classes)]
            look = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "fontsize": 8}
            canvas.legend(axes, handles, labels, title="Class", handlelength=1, **look)
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.yaxis.set_major_formatter(FuncFormatter(scales.tick_text))
    if partition.names and agents <= _MAX_NAMED_AGENTS:
        names = [canvas.wrapped(str(name), 12, lines=1) for name in partition.names]
        axes.set_xticks(range(agents), names, rotation=40, ha="right", rotation_mode="anchor")
    else:
        axes.xaxis.set_major_locator(MaxNLocator(9, integer=True, min_n_ticks=1))
        axes.set_xlabel("Agent")


def _draw_stacked_bars(axes: Axes, counts: np.ndarray, colours: list[str]) -> None:
    """Draw counts of shape (agents, classes). One outline for a class is far quicker than bars."""
    agents = len(counts)
    half = 0.42 if agents <= _MAX_SPACED_AGENTS else 0.5
    x = (np.arange(agents)[:, None] + [-half, -half, half, half]).ravel()
    for tops, colour in reversed(list(zip(counts.cumsum(axis=1).T, colours, strict=True))):
        canvas.shade(axes, x, 0 * x, np.outer(tops, [0, 1, 1, 0]).ravel(), color=colour)
    axes.set_xlim(-0.6, agents - 0.4)
    axes.set_ylabel("Training rows")
