"""Mixing matrices: made from a graph or given, and checked against the paper's Assumption 2."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from dstorm.base.errors import DstormError
from dstorm.graphs.spectrum import FLOAT_NOISE, NEARLY_ONE, directed_rho, symmetric_eigenvalues
from dstorm.graphs.topology import Topology, check_size, edges_of

Rule = Literal["metropolis", "laplacian", "uniform"]
Names = list[str] | None
"""What the user calls each agent, or None if they go by their numbers."""

FOUR_DECIMALS = 0.5e-4 + FLOAT_NOISE
"""The most that rounding to four decimals moves an entry."""
_FAR_FROM_ONE = 0.05
"""A row sum that is off by more than this is not due to rounding."""
_AGENTS_LISTED = 8
_BALANCING_STEPS = 5000


def from_adjacency(
    adjacency: np.ndarray, rule: Rule, names: Names = None, notes: Sequence[str] = ()
) -> Topology:
    """The topology of a symmetric boolean adjacency matrix, whose diagonal does not count."""
    adjacency = adjacency & ~np.eye(len(adjacency), dtype=bool)
    check_connected(adjacency, names)
    return _checked_topology(edge_weights(adjacency, rule), names, notes)


def edge_weights(adjacency: np.ndarray, rule: Rule) -> np.ndarray:
    """W without its diagonal, for a symmetric adjacency matrix with an empty diagonal."""
    degrees = adjacency.sum(axis=1, dtype=float)
    if rule == "metropolis":
        return adjacency / (1 + np.maximum.outer(degrees, degrees))
    if rule == "uniform" or not adjacency.any():
        return adjacency / (1 + degrees.max())
    return adjacency / np.linalg.eigvalsh(np.diag(degrees) - adjacency)[-1]


def directed_weights(arrows: np.ndarray) -> np.ndarray:
    """W, where `arrows[i, j]` says that i sends to j. Its columns sum to 1."""
    arrows = arrows | np.eye(len(arrows), dtype=bool)
    return (arrows / arrows.sum(axis=1, keepdims=True)).T.copy()


def from_directed(arrows: np.ndarray, names: Names = None, notes: Sequence[str] = ()) -> Topology:
    """The topology of a directed graph, where `arrows[i, j]` says that i sends to j.

    Each agent splits what it has evenly among itself and those that it sends to. ρ is the second
    largest eigenvalue in size.
    """
    arrows = arrows | np.eye(len(arrows), dtype=bool)
    _check_strongly_connected(arrows, names)
    weights = directed_weights(arrows)
    return Topology(
        agents=len(weights),
        edges=edges_of(weights),
        weights=weights,
        eigenvalues=symmetric_eigenvalues(weights),
        rho=directed_rho(weights),
        names=names,
        notes=list(notes),
        form="directed",
    )


def from_matrix(
    matrix: np.ndarray,
    rule: Rule | Literal["given"],
    names: Names,
    notes: Sequence[str] = (),
    negative_weights: bool = False,
) -> Topology:
    """The topology of a user's matrix: its own entries, or a rule's weights for its non-zeros."""
    check_square(matrix)
    matrix = _without_noise(matrix, names)
    if rule != "given":
        _check_symmetric(matrix, (matrix != 0) != (matrix != 0).T, names)
        if not np.isin(matrix, (0, 1)).all():
            notes = [*notes, f"the matrix only gave the edges; they have {rule} weights"]
        return from_adjacency(matrix != 0, rule, names, notes)

    _check_symmetric(matrix, abs(matrix - matrix.T) > 2 * FOUR_DECIMALS, names)
    if not negative_weights:
        _check_signs(matrix, names)
    _check_row_sums(matrix, names)
    symmetric = (matrix + matrix.T) / 2
    check_connected(symmetric != 0, names)
    change = max(abs(symmetric - matrix).max(), abs(symmetric.sum(axis=1) - 1).max())
    notes = [*notes, *_mending_notes("symmetric, with rows that sum to 1", change)]
    return _checked_topology(symmetric, names, notes, mended_by=change)


def doubly_stochastic(matrix: np.ndarray, names: Names) -> tuple[np.ndarray, list[str]]:
    """A user's matrix for one round, and a note if its rounding had to be mended.

    Unlike a fixed graph's, it need not be symmetric or connected.
    """
    matrix = _without_noise(matrix, names)
    _check_signs(matrix, names)
    _check_row_sums(matrix, names)
    if _is_doubly_stochastic(matrix):
        return matrix, []
    if abs(matrix - matrix.T).max() <= 2 * FOUR_DECIMALS:
        mended = (matrix + matrix.T) / 2
        mended += np.diag(1 - mended.sum(axis=1))
    else:
        mended = _balanced(matrix)
    return mended, _mending_notes("doubly stochastic", abs(mended - matrix).max())


def is_one_way_w(matrix: np.ndarray) -> bool:
    """Whether a square matrix is not symmetric, but doubly stochastic to four decimals."""
    if not np.isfinite(matrix).all() or abs(matrix - matrix.T).max() <= 2 * FOUR_DECIMALS:
        return False
    rounding = [FOUR_DECIMALS * (np.count_nonzero(matrix, axis) + 1) for axis in (0, 1)]
    return all((abs(matrix.sum(axis) - 1) <= rounding[axis]).all() for axis in (0, 1))


def check_square(matrix: np.ndarray) -> None:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise DstormError(f"a mixing matrix is square, but this one has shape {list(matrix.shape)}")
    check_size(len(matrix))


def _without_noise(matrix: np.ndarray, names: Names) -> np.ndarray:
    if not np.isfinite(matrix).all():
        i, j = np.argwhere(~np.isfinite(matrix))[0]
        raise DstormError(f"{_entry(i, j, names)} is {matrix[i, j]}: write 0 where no edge is")
    return np.where(abs(matrix) < FLOAT_NOISE, 0.0, matrix)


def _is_doubly_stochastic(matrix: np.ndarray) -> bool:
    return all(abs(matrix.sum(axis) - 1).max() <= FLOAT_NOISE for axis in (0, 1))


def _balanced(matrix: np.ndarray) -> np.ndarray:
    """A rounded matrix, with its rows and columns scaled in turn until all sum to 1 (Sinkhorn)."""
    if not _sums_are_off(matrix.T).any():
        for _ in range(_BALANCING_STEPS):
            matrix = matrix / matrix.sum(axis=1, keepdims=True)
            matrix /= matrix.sum(axis=0)
            if _is_doubly_stochastic(matrix):
                return matrix
    raise DstormError(
        "the columns of the mixing matrix do not sum to 1: a round must be doubly stochastic, so"
        " correct it or give it with more digits"
    )


def _mending_notes(aim: str, change: float) -> list[str]:
    mended = f"the rounded mixing matrix was mended to be {aim}"
    return [f"{mended}; no entry moved by more than {change:.2g}"] if change > FLOAT_NOISE else []


def components(adjacency: np.ndarray) -> np.ndarray:
    """The number of each agent's connected part, from 0.

    Every run asks this, and importing SciPy for it would take longer than many iterations.
    """
    linked = (adjacency != 0) | (adjacency.T != 0)
    parts = np.full(len(linked), -1)
    while (parts < 0).any():
        number = parts.max() + 1
        reached = np.flatnonzero(parts < 0)[:1]
        while len(reached):
            parts[reached] = number
            reached = np.flatnonzero(linked[reached].any(axis=0) & (parts < 0))
    return parts


def _checked_topology(
    weights: np.ndarray, names: Names, notes: Sequence[str], mended_by: float = 0.0
) -> Topology:
    """Give each agent what its neighbours leave of 1, and check the spectrum.

    Mending moves eigenvalues too, by up to twice `mended_by`, and must not hide one at −1.
    """
    agents = len(weights)
    np.fill_diagonal(weights, 0)
    np.fill_diagonal(weights, 1 - weights.sum(axis=1))
    eigenvalues = np.linalg.eigvalsh(weights)
    if eigenvalues[0] <= -1 + 2 * mended_by + 100 * FLOAT_NOISE:
        raise _violation(
            "spectral",
            f"the mixing matrix has an eigenvalue at {eigenvalues[0]:.3g}, so mixing never settles",
            "all must lie above -1; let each agent keep some of its own value, as in (I + W)/2",
        )
    if eigenvalues[-1] > 1 + 100 * FLOAT_NOISE:
        raise _violation(
            "spectral",
            f"the mixing matrix has an eigenvalue at {eigenvalues[-1]:.6g}, so mixing diverges",
            "none may lie above 1; make the negative weights smaller",
        )
    rho = float(abs(eigenvalues[:-1]).max(initial=0))
    if rho > NEARLY_ONE:
        raise _violation(
            "null-space",
            "the mixing matrix has the eigenvalue 1 twice, to rounding",
            "raise the tiny weights that alone join two parts of the graph",
        )
    rho = 0.0 if rho < FLOAT_NOISE else rho
    return Topology(agents, edges_of(weights), weights, eigenvalues, rho, names, list(notes))


def check_connected(adjacency: np.ndarray, names: Names) -> None:
    parts = components(adjacency)
    if parts.any():
        smallest = np.flatnonzero(parts == np.bincount(parts).argmin())
        listed = ", ".join(_name(agent, names) for agent in smallest[:_AGENTS_LISTED])
        if len(smallest) > _AGENTS_LISTED:
            listed += ", …"
        raise _violation(
            "connected graph",
            f"the graph is disconnected: it has {parts.max() + 1} parts",
            f"add an edge from the part with {listed} to the rest",
        )


def _check_strongly_connected(arrows: np.ndarray, names: Names) -> None:
    from scipy.sparse import csgraph, csr_array

    parts = csgraph.connected_components(csr_array(arrows), connection="strong")[1]
    apart = np.flatnonzero(parts != parts[0])
    if len(apart):
        reached = csgraph.breadth_first_order(csr_array(arrows), 0, return_predecessors=False)
        start, end = (apart[0], 0) if apart[0] in reached else (0, apart[0])
        raise DstormError(
            f"the graph is not strongly connected: no path leads from {_name(start, names)}"
            f" to {_name(end, names)}; add an edge"
        )


def _check_symmetric(matrix: np.ndarray, unequal: np.ndarray, names: Names) -> None:
    """`unequal` marks the entries that count as different from their mirror image."""
    if unequal.any():
        i, j = np.argwhere(unequal)[0]
        raise _violation(
            "symmetric",
            f"the matrix is not symmetric: {_entry(i, j, names)} is {matrix[i, j]:g}"
            f" and its mirror image is {matrix[j, i]:g}",
            "give each edge one weight, in both directions",
        )


def _check_signs(matrix: np.ndarray, names: Names) -> None:
    negative = (matrix < 0) & ~np.eye(len(matrix), dtype=bool)
    if negative.any():
        i, j = np.argwhere(negative)[0]
        raise _violation(
            "decentralized",
            f"{_entry(i, j, names)} is {matrix[i, j]:g}",
            "a weight between two agents is positive, or 0 where they share no edge, unless a graph"
            " of kind `matrix` has `negative_weights: true`",
        )


def _sums_are_off(matrix: np.ndarray) -> np.ndarray:
    """For each row, whether its sum is further from 1 than rounding explains."""
    return abs(matrix.sum(axis=1) - 1) > FOUR_DECIMALS * (np.count_nonzero(matrix, axis=1) + 1)


def _check_row_sums(matrix: np.ndarray, names: Names) -> None:
    sums = matrix.sum(axis=1)
    wrong = _sums_are_off(matrix)
    if wrong.any():
        row = int(wrong.argmax())
        remedy = "write at least four decimals, or fractions such as 1/3"
        if abs(sums[row] - 1) > _FAR_FROM_ONE:
            remedy = "if the entries only mark the edges, set `weights: metropolis`"
        raise _violation(
            "null-space",
            f"the rows of the mixing matrix do not sum to 1: that of {_name(row, names)}"
            f" sums to {sums[row]:.6g}",
            remedy,
        )


def _violation(condition: str, fact: str, remedy: str) -> DstormError:
    """The error for a matrix that breaks this condition of Assumption 2."""
    part = condition if " " in condition else f"{condition} property"
    return DstormError(f"{fact} (Assumption 2, {part}); {remedy}")


def _name(agent: int, names: Names) -> str:
    return f"'{names[agent]}'" if names else f"agent {agent}"


def _entry(i: int, j: int, names: Names) -> str:
    return f"the weight from {_name(i, names)} to {_name(j, names)}"
