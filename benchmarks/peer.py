"""The same iteration in JAX, under `jit`, `vmap` and `scan`, on one thread."""

import os
from collections.abc import Callable

import numpy as np
import torch
from torch import nn
from workloads import L1, STEP, Workload

from dstorm.methods.parts.storm_weights import diminishing
from dstorm.problem.layout import Layout
from dstorm.training.loop import Loop

STEPS = 50
"""Iterations in one call, which leaves JAX no Python to speak of."""


def load_jax():
    """JAX sizes its pool of threads by the cores that it may use as it starts."""
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    try:
        if cores:
            os.sched_setaffinity(0, {min(cores)})
        import jax

        jax.config.update("jax_platforms", "cpu")
        jax.config.update("jax_cpu_enable_async_dispatch", False)
        jax.numpy.zeros(1).block_until_ready()
        return jax
    except ImportError:
        raise RuntimeError('it needs JAX: pip install -e ".[benchmark]"') from None
    finally:
        if cores:
            os.sched_setaffinity(0, cores)


def peer_of(loop: Loop, workload: Workload) -> Callable[[], object]:
    """`STEPS` iterations from the loop's start. The loop takes them too, and must agree.

    JAX is handed its batches' row numbers and its steps ready-made."""
    jax, task = load_jax(), loop.task
    jnp, tree, layout = jax.numpy, jax.tree.map, Layout(task.module)
    activation = jnp.tanh if nn.Tanh in map(type, task.module.modules()) else jax.nn.relu

    def loss(weights, inputs, targets):
        for i in range(0, len(weights), 2):
            inputs = (activation(inputs) if i else inputs) @ weights[i] + weights[i + 1]
        if workload.loss == "mse":
            return jnp.mean((inputs - targets) ** 2)
        own = jax.nn.one_hot(targets, workload.outputs)
        return -jnp.mean(jnp.sum(jax.nn.log_softmax(inputs) * own, 1))

    gradients, mixing = jax.vmap(jax.grad(loss)), jnp.asarray(task.topology.weights, "float32")

    def mix(rows):
        return jnp.tensordot(mixing, rows, 1)

    @jax.jit
    def run(state, inputs, targets, plan):
        def step(state, given):
            (x, d, y), (index, alpha, beta) = state, given
            batch = (one.at[index].get(mode="promise_in_bounds") for one in (inputs, targets))
            batch = tuple(batch)
            z = tree(lambda x, y: mix(x) - alpha * y, x, y)
            new = tree(lambda z: z - jnp.clip(z, -alpha * L1, alpha * L1), z)
            g, g_old = gradients(new, *batch), gradients(x, *batch)
            d_new = tree(lambda g, g_old, d: g + (1 - beta) * (d - g_old), g, g_old, d)
            return (new, d_new, tree(lambda y, a, b: mix(y + a - b), y, d_new, d)), None

        return jax.lax.scan(step, state, plan)[0]

    def parts(rows: torch.Tensor) -> list[object]:
        return [jnp.asarray((p.mT if p.ndim == 3 else p).numpy()) for p in layout.split(rows)]

    schedule, size = diminishing(STEP, task.topology.rho), workload.batch
    index = np.stack([task.data.index((k + 1) * size, size).numpy() for k in range(STEPS)])
    weights = np.array([[schedule.step(k), schedule.weight(k)] for k in range(STEPS)], "float32")
    state = tuple(parts(loop.now.state[name]) for name in "xdy")
    data = (jnp.asarray(one.numpy()) for one in (task.data.inputs, task.data.targets))
    arguments = state, *data, tree(jnp.asarray, (index, *weights.T))
    for _ in range(STEPS):
        loop.step()
    for ours, theirs in zip(parts(loop.now.state["x"]), run(*arguments)[0], strict=True):
        if not jnp.linalg.norm(ours - theirs) <= 0.01 * jnp.linalg.norm(theirs):
            raise RuntimeError("JAX and dstorm disagree")
    return lambda: jax.block_until_ready(run(*arguments))
