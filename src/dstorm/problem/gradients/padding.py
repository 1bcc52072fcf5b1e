"""Leaving out the padding of `Batch.in_blocks` where it changes no bit.

The padding makes an agent's gradient the same at every rank count. But each rank then does the work
of a whole block, so a small module would gain nothing from a second rank.
"""

import copy
import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from dstorm.problem.gradients.probe import perturbed
from dstorm.problem.samples.batch import Batch
from dstorm.problem.samples.trees import leaves

Work = Callable[..., list[Tensor]]

VECTOR_STEP = 32
"""The most values that one step of PyTorch's vectorised loops takes. What is left over at the end
of a tensor goes through scalar code, which rounds functions such as the sigmoid in another way."""
TRIALS = 2
MOST_SHAPES = 8
"""Batches of further shapes are padded without a trial, which would cost more than it saves."""

_EXACT = """
abs add sub rsub mul div neg sign sgn relu threshold_backward clamp clamp_min clamp_max maximum
minimum where masked_fill _to_copy copy clone cat stack _unsafe_view index index_select index_put
gather scatter scatter_add embedding embedding_dense_backward select_backward slice_backward
constant_pad_nd fill zero zeros zeros_like new_zeros ones ones_like new_ones full full_like empty
empty_like new_empty scalar_tensor bernoulli amax max min
"""
_BY_ROWS = """
bmm baddbmm mm addmm sum mean native_layer_norm native_layer_norm_backward _softmax _log_softmax
_softmax_backward_data _log_softmax_backward_data
"""
_WITHOUT_REMAINDER = {*_EXACT.split(), *_BY_ROWS.split()}
"""ATen's operators whose scalar code rounds as their vector code does, or that take each row on its
own. If one of these rounds by the number of agents, many values differ and a trial shows it."""


class Blocks:
    """Does what `Batch.in_blocks` does, on the local agents alone if that gives the same bits."""

    def __init__(self) -> None:
        self._needs_padding: dict[tuple[Any, ...], bool] = {}

    def __call__(self, batch: Batch, max_agents: int, work: Work, *rows: Tensor) -> list[Tensor]:
        padded = partial(batch.in_blocks, max_agents, work)
        if batch.agents == batch.place[1] or not rows[0].is_cpu:
            return padded(*rows)
        local_batch = copy.copy(batch)
        local_batch.place = (0, batch.agents)
        unpadded = partial(local_batch.in_blocks, max_agents, work)

        shapes = [part.shape[1:] for part in leaves(batch.source)]
        key = batch.place, batch.agents, batch.size, max_agents, len(rows), *shapes
        if key not in self._needs_padding and len(self._needs_padding) < MOST_SHAPES:
            self._needs_padding[key] = True
            with suppress(Exception):  # a module may fail at the weights of a trial
                self._needs_padding[key] = not _round_alike(padded, unpadded, rows)
        return padded(*rows) if self._needs_padding.get(key, True) else unpadded(*rows)


def _round_alike(padded: Work, unpadded: Work, rows: tuple[Tensor, ...]) -> bool:
    """Whether the two give the same bits near these rows, and cannot owe that to luck.

    A remainder has so few values that a trial may miss it, so the operators are watched for one.
    """
    with _NoteRemainders() as remainders:
        padded(*rows)
        unpadded(*rows)
    if remainders.found:
        return False
    for trial in range(TRIALS):
        nearby = [perturbed(part.flatten(), seed=trial).view(part.shape) for part in rows]
        if not all(map(torch.equal, padded(*nearby), unpadded(*nearby))):
            return False
    return True


class _NoteRemainders(TorchDispatchMode):
    """Sees whether some operator leaves values to scalar code that may round in another way."""

    def __init__(self) -> None:
        super().__init__()
        self.found = False
        # Any number of the threads may share a tensor, and each has a remainder of its own.
        self._step = VECTOR_STEP * math.lcm(*range(1, torch.get_num_threads() + 1))

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or PyTorch would spend seconds on importing its compiler

    def __torch_dispatch__(
        self, operator: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        result = operator(*args, **kwargs)
        name = operator.overloadpacket.__name__.removesuffix("_")  # which stands for "in place"
        is_fused = kwargs.get("alpha", 1) != 1  # only vector code adds a product in one rounding
        if not operator.is_view and (name not in _WITHOUT_REMAINDER or is_fused):
            for part in tree_leaves(result):
                if isinstance(part, Tensor) and part.is_floating_point():
                    self.found |= part.numel() % self._step > 0
        return result
