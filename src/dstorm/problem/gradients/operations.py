"""The operations that a module and its loss run, and those that `torch.vmap` is known to get right.

Agreement on a few samples can be luck: a batching rule may be wrong only for a rare value.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from dstorm.problem.gradients.autograd import Autograd
from dstorm.problem.samples.trees import Samples, mapped

# Uses of an operation that need a name of their own.
PADDING = "an embedding with padding_idx"
FREQUENCY = "an embedding with scale_grad_by_freq"
EXTREME = "the max or min of a whole tensor"
HOOK = "a gradient hook"
ASKS = "a test of requires_grad"
UNSEEN = "operations that cannot be recorded"

MISBATCHED = {PADDING, EXTREME, HOOK}
"""`vmap` trains the padding row, gives a tie's whole gradient to one entry, and calls no hook."""
NOT_BY_SAMPLE = {FREQUENCY, HOOK}
"""With these, the gradient of a set need not be the sum of its chunks' gradients."""

_BATCHABLE = """
abs acos add addcmul asin atan atan2 ceil clamp clamp_max clamp_min cos cosh div erf erfc exp expm1
floor lerp lgamma log log10 log1p log2 logaddexp logit maximum minimum mul nan_to_num neg pow
reciprocal remainder round rsqrt rsub sign sin sinh sqrt sub tan

bitwise_and bitwise_not bitwise_or eq ge gt isinf isnan le logical_and logical_not logical_or lt ne

_log_softmax _prelu_kernel _softmax celu elu gelu glu hardshrink hardsigmoid hardswish hardtanh
leaky_relu log_sigmoid_forward mish relu sigmoid silu softplus softshrink tanh threshold

all amax amin aminmax any argmax argmin cumprod cumsum linalg_vector_norm logsumexp max mean min
prod sort std sum topk var var_mean

_cdist_forward addmm baddbmm bmm convolution dot mm mv

_adaptive_avg_pool2d avg_pool2d bernoulli embedding max_pool2d_with_indices native_batch_norm
native_group_norm native_layer_norm upsample_bilinear2d upsample_nearest2d

binary_cross_entropy binary_cross_entropy_with_logits huber_loss mse_loss nll_loss2d_forward
nll_loss_forward smooth_l1_loss

_local_scalar_dense _to_copy _unsafe_view cat clone constant_pad_nd copy diag_embed flip gather
index index_put index_select masked_fill repeat roll scatter scatter_add stack tril triu where

arange empty empty_like eye fill full full_like linspace new_full new_ones new_zeros ones ones_like
scalar_tensor zero zeros zeros_like
"""
BATCHABLE = {*_BATCHABLE.split(), FREQUENCY}
"""By ATen's names. Tests compare each with autograd at ties, zeros, saturation and rare labels."""


def operations_of(autograd: Autograd, row: Tensor, samples: Samples) -> set[str]:
    """What one agent's loss runs in training mode at the weights `row`, apart from views."""
    names: set[str] = set()
    autograd.layout.write(autograd.module, row)
    copies = mapped(torch.clone, samples)
    with autograd.generators.kept(), torch.enable_grad():
        autograd.generators.seed(0)
        try:
            with _NoteFunctions(names), _NoteOperators(names):
                autograd.loss.value(autograd.module, *copies)
        except Exception:  # autograd will say what is wrong, if anything is
            names.add(UNSEEN)
    return names


class _NoteOperators(TorchDispatchMode):
    """Sees ATen's operators, of which layers and Python functions are made."""

    def __init__(self, names: set[str]) -> None:
        super().__init__()
        self.names = names

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or PyTorch would spend seconds on importing its compiler

    def __torch_dispatch__(
        self, operator: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if not operator.is_view:
            self.names.update(_names(operator, args))
        return operator(*args, **(kwargs or {}))


def _names(operator: Any, args: tuple[Any, ...]) -> list[str]:
    if operator.namespace != "aten":
        return [str(operator)]
    name = operator.overloadpacket.__name__.removesuffix("_")  # which stands for "in place"
    names = [name]
    if name in ("max", "min") and len(args) == 1 and args[0].requires_grad:
        names.append(EXTREME)
    if name == "embedding" and args[0].requires_grad:
        # The arguments are the weight, the indices, and then those that differ from their defaults.
        if len(args) > 2 and args[2] >= 0:
            names.append(PADDING)
        if len(args) > 3 and args[3]:
            names.append(FREQUENCY)
    return names


class _NoteFunctions(TorchFunctionMode):
    """Sees what is no operator. Under `vmap`, every tensor says that it requires no gradient."""

    def __init__(self, names: set[str]) -> None:
        super().__init__()
        self.names = names

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = function(*args, **(kwargs or {}))
        if function is Tensor.register_hook:
            self.names.add(HOOK)
        if function == vars(torch._C.TensorBase)["requires_grad"].__get__ and result:
            self.names.add(ASKS)
        return result
