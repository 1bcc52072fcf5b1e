"""The interface of the two mixing engines, `FixedMixing` and `LinkMixing`."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from torch import Tensor

from dstorm.graphs.spectrum import Spectrum
from dstorm.network.failures import Traffic
from dstorm.network.transport.world import World

CountRound = Callable[[Traffic, int], None]
"""An engine calls this for each round, with who sends to whom and the bits of one message."""


class Mixing(ABC):
    """Does the work of `Network`'s calls of the same names, which are documented there."""

    @property
    @abstractmethod
    def spectrum(self) -> Spectrum:
        """Of the matrix that one call of `mix` applies."""

    @abstractmethod
    def degrees(self) -> list[int]: ...

    @abstractmethod
    def mix(self, rows: Tensor, rounds: int | None, name: str | None) -> Tensor: ...

    @abstractmethod
    def neighbor_sum(self, rows: Tensor, name: str | None) -> Tensor: ...

    @abstractmethod
    def push(self, rows: Tensor, name: str | None) -> Tensor: ...

    @abstractmethod
    def push_sum(self, rows: Tensor, weights: Tensor, name: str | None) -> list[Tensor]: ...

    @abstractmethod
    def pull(self, rows: Tensor, name: str | None) -> Tensor: ...

    def descend(self, x: Tensor, step: float, direction: Tensor, name: str | None) -> Tensor:
        return self.mix(x, None, name).sub_(direction, alpha=step)

    def track(self, y: Tensor, new: Tensor, old: Tensor, name: str | None) -> Tensor:
        return self.mix((y + new).sub_(old), None, name)

    def use_round(self) -> int:
        """Note that this iteration sends something, and give its round of the graph."""
        return 0

    def start_iteration(self, iteration: int) -> None:  # noqa: B027
        """Called before each update. The first is iteration 1."""

    def state(self) -> dict[str, Tensor]:
        return {}

    def restore(self, saved: dict[str, Tensor], iteration: int) -> None:  # noqa: B027
        """Take up a checkpoint, and start `iteration`."""


def row_bits(rows: Tensor) -> int:
    """The size of one row, uncompressed."""
    return 8 * rows.shape[1] * rows.element_size()


def saved_once(shared: Tensor, world: World) -> Tensor:
    """This rank's part, for a checkpoint, of a tensor that all ranks hold. Rank 0 gives it all."""
    return shared if world.rank == 0 else shared[:0]
