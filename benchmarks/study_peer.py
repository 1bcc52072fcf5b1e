"""The study of `studies.py` as one JAX script: all steps and seeds at once, under `jit` and `vmap`.

python benchmarks/study_peer.py SEEDS CSV

It draws its own split, shards and batches, so it agrees with dstorm only in the mean over seeds.
"""
# ruff: noqa: ANN001, ANN201, ANN202

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from sklearn.datasets import load_breast_cancer
from studies import AGENTS, BATCH, ITERATIONS, L1, RECORD_EVERY, STEPS

SHARD = 57
"""Rows for each agent, which leaves a fifth of the data for testing."""
RING = sum(np.roll(np.eye(AGENTS, dtype="float32"), shift, 0) for shift in (-1, 0, 1)) / 3


def prepared_data():
    """Training and test rows, standardised, with a column of ones for the bias."""
    inputs, labels = load_breast_cancer(return_X_y=True)
    train, test = np.split(np.random.default_rng(0).permutation(len(labels)), [AGENTS * SHARD])
    inputs = (inputs - inputs[train].mean(0)) / inputs[train].std(0)
    inputs = np.column_stack([inputs, np.ones(len(labels))]).astype("float32")
    return [(jnp.asarray(inputs[rows]), jnp.asarray(labels[rows])) for rows in (train, test)]


def loss(weights, inputs, labels):
    log_shares = jax.nn.log_softmax(inputs @ weights)
    return -jnp.mean(jnp.sum(log_shares * jax.nn.one_hot(labels, 2), 1))


def prox(weights, step):
    return jnp.sign(weights) * jnp.maximum(jnp.abs(weights) - step * L1, 0)


def mix(rows):
    return jnp.tensordot(RING, rows, 1)


def metrics(x, train, test):
    mean = x.mean(0)
    value, gradient = jax.value_and_grad(loss)(mean, *train)
    consensus = jnp.sum((x - mean) ** 2)
    return {
        "objective": value + L1 * jnp.abs(mean).sum(),
        "stationarity": jnp.sum((mean - prox(mean - gradient, 1)) ** 2) + consensus,
        "test_accuracy_pct": 100 * jnp.mean((test[0] @ mean).argmax(1) == test[1]),
    }


def dsgt(step, seed, train, test):
    """One run's records."""
    inputs, labels = train
    for_shards, for_start, for_batches = jax.random.split(jax.random.key(seed), 3)
    shards = jax.random.permutation(for_shards, len(labels)).reshape(AGENTS, SHARD)

    def gradients(x, k):
        places = jax.random.randint(jax.random.fold_in(for_batches, k), (AGENTS, BATCH), 0, SHARD)
        rows = jnp.take_along_axis(shards, places, 1)
        return jax.vmap(jax.grad(loss))(x, inputs[rows], labels[rows])

    def iterate(state, k):
        x, g, y = state
        alpha = step / jnp.sqrt(k + 1)
        x = mix(prox(x - alpha * y, alpha))
        g_new = gradients(x, k + 1)
        return (x, g_new, mix(y) + g_new - g), None

    def iterate_and_record(state, iterations):
        state, _ = jax.lax.scan(iterate, state, iterations)
        return state, metrics(state[0], train, test)

    width = inputs.shape[1]
    start = jax.random.uniform(for_start, (width, 2), minval=-1, maxval=1) / width**0.5
    x = jnp.tile(start, (AGENTS, 1, 1))
    g = gradients(x, 0)
    between_records = jnp.arange(ITERATIONS).reshape(-1, RECORD_EVERY)
    return jax.lax.scan(iterate_and_record, (x, g, mix(g)), between_records)[1]


def main(seeds, out):
    over_seeds = jax.vmap(dsgt, (None, 0, None, None))
    study = jax.jit(jax.vmap(over_seeds, (0, None, None, None)))
    records = study(jnp.array(STEPS), jnp.arange(seeds), *prepared_data())
    keys = [STEPS, range(seeds), range(RECORD_EVERY, ITERATIONS + 1, RECORD_EVERY)]
    index = pd.MultiIndex.from_product(keys, names=["step", "seed", "iteration"])
    pd.DataFrame({name: np.ravel(values) for name, values in records.items()}, index).to_csv(out)


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2])
