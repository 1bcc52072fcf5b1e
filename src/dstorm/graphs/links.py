"""One round of a graph, as its one-way links."""

from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Links(NamedTuple):
    """The receiver takes `weights` of what the sender holds, who keeps the rest. No self-links."""

    senders: np.ndarray
    receivers: np.ndarray
    weights: np.ndarray

    @classmethod
    def of_matrix(cls, matrix: np.ndarray) -> Self:
        senders, receivers = np.nonzero(matrix.T * ~np.eye(len(matrix), dtype=bool))
        return cls(senders, receivers, matrix[receivers, senders])

    @classmethod
    def of_pairs(cls, one: np.ndarray, other: np.ndarray, weights: np.ndarray | float) -> Self:
        """In both directions."""
        both = np.tile(np.broadcast_to(weights, len(one)), 2).astype(float)
        ends = np.concatenate([one, other]), np.concatenate([other, one])
        return cls(ends[0].astype(np.int64), ends[1].astype(np.int64), both)

    def chosen(self, mask: np.ndarray) -> "Links":
        return Links(*(part[mask] for part in self))

    def sparse(self, agents: int) -> "csr_array":
        """The mixing matrix, whose columns sum to 1."""
        from scipy.sparse import csr_array, diags_array

        others = csr_array((self.weights, (self.receivers, self.senders)), (agents, agents))
        return others + diags_array(1 - others.sum(axis=0))

    def is_symmetric(self, agents: int) -> bool:
        matrix = self.sparse(agents)
        return bool(abs(matrix - matrix.T).max() < 1e-12)


def matching(agents: int, rng: np.random.Generator) -> Links:
    """Random pairs, each of which averages. Of an odd number, one agent is left alone."""
    pairs = rng.permutation(agents)[: agents // 2 * 2].reshape(-1, 2)
    return Links.of_pairs(pairs[:, 0], pairs[:, 1], 0.5)
