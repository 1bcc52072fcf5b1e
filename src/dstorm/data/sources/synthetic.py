"""Seeded problems with a known structure, whose agents may disagree."""

from typing import Literal

import numpy as np
from pydantic import Field

from dstorm.base.randomness import stream
from dstorm.base.settings import Settings


class Synthetic(Settings):
    """Gaussian features a, and targets from a·xᵢ, where xᵢ is agent i's own true weights."""

    kind: Literal["least_squares", "logistic", "phase_retrieval"]
    """The target is a·x + noise, whether that is positive, or (a·x)² + noise."""
    rows: int = Field(100, ge=1)
    """For each agent, before any are held out."""
    features: int = Field(20, ge=1, le=1_000_000)
    """The length of a."""
    sparsity: float = Field(0, ge=0, lt=1)
    """The share of the true weights that are zero. The others are Gaussian, of norm 1."""
    noise: float = Field(0.1, ge=0)
    """The scale of the noise, which is Gaussian, or logistic for that kind."""
    condition: float = Field(1, ge=1)
    """The condition number of a's covariance, whose eigenvalues fall geometrically from 1."""
    heterogeneity: float = Field(0, ge=0)
    """‖xᵢ − x‖: how far each agent's true weights lie from the common ones, with equal zeros."""
    seed: int = Field(0, ge=0)
    """The data's own seed. All the runs of an experiment share the data."""

    def samples(self, agent: int) -> tuple[np.ndarray, np.ndarray]:
        """One agent's inputs, [rows, features], and its targets, [rows]."""
        from scipy.fft import dct

        common = stream(self.seed, "synthetic")
        own = stream(self.seed, "synthetic", agent)
        zeros = min(round(self.sparsity * self.features), self.features - 1)
        support = common.permutation(self.features) >= zeros

        def direction(rng: np.random.Generator) -> np.ndarray:
            values = rng.normal(size=self.features) * support
            return values / np.linalg.norm(values)

        weights = direction(common) + self.heterogeneity * direction(own)
        spreads = common.permutation(np.geomspace(1, self.condition**-0.5, self.features))
        # A rotation, so that no scaling of the columns undoes the conditioning.
        inputs = dct(own.normal(size=(self.rows, self.features)) * spreads, norm="ortho")
        scores = (inputs * weights).sum(1)
        if self.kind == "logistic":
            return inputs, (scores + self.noise * own.logistic(size=self.rows) > 0).astype(np.int64)
        signal = scores**2 if self.kind == "phase_retrieval" else scores
        return inputs, signal + self.noise * own.normal(size=self.rows)
