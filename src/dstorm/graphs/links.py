"""One round of a graph, as its one-way links."""

from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Links(NamedTuple):
    """Three arrays with an entry for each link. No link leads from an agent to itself.

    The receiver takes the share `weights` of what the sender holds, who keeps the rest.
    """

    senders: np.ndarray
    receivers: np.ndarray
    weights: np.ndarray

    @classmethod
    def of_matrix(cls, matrix: np.ndarray) -> Self:
        """From a matrix whose entry [i, j] is what i takes from j."""
        senders, receivers = np.nonzero(matrix.T * ~np.eye(len(matrix), dtype=bool))
        return cls(senders, receivers, matrix[receivers, senders])

    @classmethod
    def of_pairs(cls, first: np.ndarray, second: np.ndarray, weights: np.ndarray | float) -> Self:
        """A link in each direction between `first[i]` and `second[i]`."""
        return cls(
            senders=np.concatenate([first, second]).astype(np.int64),
            receivers=np.concatenate([second, first]).astype(np.int64),
            weights=np.tile(np.broadcast_to(weights, len(first)), 2).astype(float),
        )

    def select(self, mask: np.ndarray | slice) -> "Links":
        return Links(*(part[mask] for part in self))

    def sparse(self, agents: int) -> "csr_array":
        """The mixing matrix, whose columns sum to 1."""
        from scipy.sparse import csr_array, diags_array

        others = csr_array((self.weights, (self.receivers, self.senders)), (agents, agents))
        return others + diags_array(1 - others.sum(axis=0))

    def is_symmetric(self, agents: int) -> bool:
        matrix = self.sparse(agents)
        return bool(abs(matrix - matrix.T).max() < 1e-12)


def random_matching(agents: int, rng: np.random.Generator) -> Links:
    """Random pairs, each of which averages. Of an odd number, one agent is left alone."""
    pairs = rng.permutation(agents)[: agents // 2 * 2].reshape(-1, 2)
    return Links.of_pairs(pairs[:, 0], pairs[:, 1], 0.5)


def matching_along(edges: np.ndarray, agents: int, rng: np.random.Generator) -> Links:
    """Random pairs of neighbours: each edge that draws a lower number than all that touch it.

    So the edge between agents of degrees c and d is taken with probability 1/(c + d − 1).
    """
    draws = rng.permutation(len(edges))[:, None]
    lowest = np.full(agents, len(edges))
    np.minimum.at(lowest, edges, draws)
    first, second = edges[(lowest[edges] == draws).all(axis=1)].T
    return Links.of_pairs(first, second, 0.5)
