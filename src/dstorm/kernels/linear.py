"""The gradient of one dense layer with few outputs in float64, which reads each sample once.

Two matrix products would read all the samples twice, and memory is what such a model waits for.
"""

import math
from typing import Any

from numba.extending import register_jitable

from dstorm.kernels.compiler import kernel, routine
from dstorm.kernels.memory import Memory
from dstorm.kernels.vectors import doubles, structure

LOSSES = ("mse", "huber", "phase_retrieval", "logistic", "cross_entropy")
MSE, HUBER, PHASE_RETRIEVAL, LOGISTIC, CROSS_ENTROPY = range(len(LOSSES))
BYTES = 8
CALL, call_at = structure(
    x=int,  # these four are addresses of float64 values: (agents, parameters)
    out=int,  # the same shape, and all zeros
    inputs=int,  # (agents, samples, features)
    aims=int,  # (agents, outputs, samples): the targets, or the weight of each class
    samples=int,
    features=int,
    outputs=int,
    biased=int,
    loss=int,  # its place in `LOSSES`
    parameter=float,  # δ, or the least target
)


def plan(memory: Memory, outputs: int) -> int:
    """The address of one thread's room for a sample's scores."""
    return memory.floats(2 * outputs)


@register_jitable(fastmath={"reassoc", "contract"})  # lets LLVM sum in vectors
def _dot(left: Any, right: Any, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += left[i] * right[i]
    return total


@routine
def _slope(loss: int, score: float, target: float, parameter: float) -> float:
    """The derivative of one entry's loss."""
    error = score - target
    if loss == MSE:
        return 2 * error
    if loss == HUBER:
        return math.copysign(parameter, error) if abs(error) > parameter else error
    if loss == PHASE_RETRIEVAL:
        return 4 * score * (score * score - target)
    return 1 / (1 + math.exp(-score)) - max(target, parameter)


@routine
def _class_slopes(scores: Any, aims: Any, pitch: int, classes: int) -> None:
    """Replace the scores by the gradient of −Σ aim[c] log softmax[c]."""
    top = scores[0]
    for c in range(1, classes):
        top = max(top, scores[c])
    total = aimed = 0.0
    for c in range(classes):
        scores[c] = math.exp(scores[c] - top)
        total += scores[c]
        aimed += aims[c * pitch]
    for c in range(classes):
        scores[c] = scores[c] * aimed / total - aims[c * pitch]


@kernel
def run(call_address: int, scores_address: int, first_agent: int, last_agent: int) -> int:
    """Add to `out` each agent's gradient of its summed loss. The names are fields of a CALL."""
    call = call_at(call_address)
    samples, features, outputs = call.samples, call.features, call.outputs
    scores = doubles(scores_address)  # and later their slopes
    biases = outputs * features  # where they start in a row
    for agent in range(first_agent, last_agent):
        row = BYTES * agent * (biases + outputs * call.biased)
        for sample in range(samples):
            inputs = doubles(call.inputs + BYTES * (agent * samples + sample) * features)
            aims = doubles(call.aims + BYTES * (agent * outputs * samples + sample))
            for unit in range(outputs):
                weights = doubles(call.x + row + BYTES * unit * features)
                bias = doubles(call.x + row)[biases + unit] if call.biased else 0.0
                scores[unit] = _dot(weights, inputs, features) + bias
            if call.loss == CROSS_ENTROPY:
                _class_slopes(scores, aims, samples, outputs)
            else:
                for unit in range(outputs):
                    aim = aims[unit * samples]
                    scores[unit] = _slope(call.loss, scores[unit], aim, call.parameter)
            for unit in range(outputs):
                slope = scores[unit]
                sums = doubles(call.out + row + BYTES * unit * features)
                for i in range(features):
                    sums[i] += slope * inputs[i]
                if call.biased:
                    doubles(call.out + row)[biases + unit] += slope
    return 0
