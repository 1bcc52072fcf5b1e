"""Seeding the random generators that a user's code may draw from, and restoring them afterwards.

dstorm's own random numbers come from `randomness.py`, and never from these generators.
"""

import random
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from threading import RLock
from typing import Any

import numpy as np

from dstorm.base.deferred import torch

# Ranks that are played by threads share the global generators.
_SEEDED = RLock()
_END = object()


class UserGenerators:
    """The global generators of Python, NumPy and PyTorch, and any that a user's objects hold.

    Args:
        device: If it is a GPU, its generator is included.
        owners: Objects, such as a module's layers, whose attributes may be generators.
    """

    def __init__(self, device: "torch.device | None" = None, owners: Iterable[object] = ()) -> None:
        held = [value for owner in owners for value in getattr(owner, "__dict__", {}).values()]
        self._of_numpy = [one.bit_generator for one in held if isinstance(one, np.random.Generator)]
        # This imports PyTorch: if the user's code were the first to, its generator would be missed.
        self._of_torch = [torch.default_generator]
        self._of_torch += [one for one in held if type(one) is torch.Generator]
        if device is not None and device.type == "cuda":
            self._of_torch.append(torch.cuda.default_generators[device.index])

    def seed(self, seed: int) -> None:
        """Seed all the generators."""
        for generator in self._of_torch:
            generator.manual_seed(seed)
        for bits in self._of_numpy:
            bits.state = type(bits)(seed).state
        np.random.seed(seed)
        random.seed(seed)

    def position(self) -> object:
        """A value that changes with every number that is drawn."""
        of_torch = [generator.get_state().numpy().tobytes() for generator in self._of_torch]
        _, words, *rest = np.random.get_state()
        return of_torch, np.asarray(words).tobytes(), rest, random.getstate()

    def state(self) -> tuple[Any, ...]:
        """What `restore` takes."""
        of_torch = [generator.get_state() for generator in self._of_torch]
        of_numpy = [bits.state for bits in self._of_numpy]
        return of_torch, of_numpy, np.random.get_state(), random.getstate()

    def restore(self, state: tuple[Any, ...]) -> None:
        torch_states, numpy_states, global_numpy_state, python_state = state
        for generator, torch_state in zip(self._of_torch, torch_states, strict=True):
            generator.set_state(torch_state)
        for bits, numpy_state in zip(self._of_numpy, numpy_states, strict=True):
            bits.state = numpy_state
        np.random.set_state(global_numpy_state)
        random.setstate(python_state)

    @contextmanager
    def kept(self) -> Iterator[None]:
        """Put the generators back afterwards, so that the user's random streams do not shift."""
        state = self.state()
        try:
            yield
        finally:
            self.restore(state)


@contextmanager
def seeded(seed: int, device: "torch.device | None" = None) -> Iterator[UserGenerators]:
    """Run a user's code with the global generators seeded, and put them back afterwards."""
    generators = UserGenerators(device)
    with _SEEDED, generators.kept():
        generators.seed(seed)
        yield generators


def seeded_items(items: Iterable[Any], seed: int) -> Iterator[Any]:
    """The items of a user's stream, which draws as if it had the global generators to itself.

    Swapping their states takes time, so it is spared a stream that draws nothing at its start.
    """
    generators = UserGenerators()
    with generators.kept():
        generators.seed(seed)
        position = generators.position()
        iterator = iter(items)
        item = next(iterator, _END)
        draws = generators.position() != position
        state = generators.state()
    while item is not _END:
        yield item
        if draws:
            with generators.kept():
                generators.restore(state)
                item = next(iterator, _END)
                state = generators.state()
        else:
            item = next(iterator, _END)
