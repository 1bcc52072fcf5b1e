"""The generators that a user's module, loss or data set may draw from."""

import random
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np
import torch


class Noise:
    """PyTorch's, NumPy's and Python's own generators, and any that `owners` hold as attributes."""

    def __init__(self, device: torch.device, owners: Iterable[object] = ()) -> None:
        held = [value for owner in owners for value in getattr(owner, "__dict__", {}).values()]
        self.of_torch = [torch.default_generator, *(g for g in held if type(g) is torch.Generator)]
        if device.type == "cuda":
            self.of_torch.append(torch.cuda.default_generators[device.index])
        self.of_numpy = [g.bit_generator for g in held if isinstance(g, np.random.Generator)]

    def seed(self, seed: int) -> None:
        for generator in self.of_torch:
            generator.manual_seed(seed)
        for bits in self.of_numpy:
            bits.state = type(bits)(seed).state
        np.random.seed(seed)
        random.seed(seed)

    def position(self) -> object:
        """It changes with every number that is drawn."""
        of_torch = [generator.get_state().numpy().tobytes() for generator in self.of_torch]
        return of_torch, repr(np.random.get_state()), random.getstate()

    @contextmanager
    def kept(self) -> Iterator[None]:
        """Leave the user's random streams as they were."""
        of_torch = [generator.get_state() for generator in self.of_torch]
        of_numpy = [bits.state for bits in self.of_numpy]
        legacy, python = np.random.get_state(), random.getstate()
        try:
            yield
        finally:
            for generator, state in zip(self.of_torch, of_torch, strict=True):
                generator.set_state(state)
            for bits, numbers in zip(self.of_numpy, of_numpy, strict=True):
                bits.state = numbers
            np.random.set_state(legacy)
            random.setstate(python)
