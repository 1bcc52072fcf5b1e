"""Random streams keyed by seed, purpose and agent, so that nothing else can shift them."""

import zlib

import numpy as np


def stream(seed: int, purpose: str, *keys: int) -> np.random.Generator:
    """The generator for this seed and purpose; `keys` are an agent, a block number, and so on."""
    spawn_key = (zlib.crc32(purpose.encode()), *keys)
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=spawn_key)))


def derived_seed(seed: int, purpose: str, *keys: int) -> int:
    """A seed for a library that keeps its own generator."""
    return int(stream(seed, purpose, *keys).integers(2**32))
