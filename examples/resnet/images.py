"""Stand-in images: noise, in which one colour is a little brighter. The colour is the class."""

import numpy as np


def make(agent: int, rows: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(agent)
    labels = rng.integers(3, size=rows)
    images = rng.normal(size=(rows, 3, 16, 16)).astype(np.float32)
    images[np.arange(rows), labels] += 1
    return images, labels
