"""The conventions of `transformers`: `labels` among the inputs, and a loss in the model.

Nothing here imports that library. A model is known by its `config`.
"""

from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from dstorm.base.errors import DstormError
from dstorm.problem.base_loss import IGNORED, Loss, OutputLoss
from dstorm.problem.gradients import probe
from dstorm.problem.gradients.footprint import few_rows
from dstorm.problem.losses import LOSSES, Function, NextToken
from dstorm.problem.samples.trees import Samples, Tree, call
from dstorm.training.inputs.input_types import first_result
from dstorm.training.inputs.user_data import UserData

_BY_LAST_AXIS = {"kind": "cross_entropy", "class_axis": "last"}
_CANDIDATES = ("next_token", _BY_LAST_AXIS, "mse", "logistic")


def supply_targets(loss: Loss | None, data: UserData, module: nn.Module) -> None:
    """Take `labels` out of the inputs, and give an encoder-decoder the inputs of its decoder.

    A user's own loss finds the data as it was given, so it can use the model's own.
    """
    is_users_function = isinstance(loss, Function) and not loss.is_pytorchs()
    inputs, targets = data.example
    has_labels = targets is None and isinstance(inputs, Mapping) and "labels" in inputs
    if loss and not isinstance(loss, OutputLoss):
        return
    if has_labels and not is_users_function:
        data.relabel(_with_labels_as_targets)

    inputs, targets = data.example
    model = _part_with_config(module)
    can_shift = hasattr(model, "prepare_decoder_input_ids_from_labels")
    if can_shift and isinstance(targets, Tensor) and isinstance(inputs, Mapping | Tensor):
        data.relabel(partial(_with_decoder_inputs, model))


def with_tokens_as_targets(samples: Samples) -> Samples:
    """Inputs alone, with their own tokens to predict. Masked positions are ignored."""
    inputs, _ = samples
    tokens = _tokens(inputs)
    if tokens is None:
        raise DstormError(
            "without targets, the loss next_token needs inputs of shape [samples, positions], or a"
            " dict that has them as `input_ids`"
        )
    if isinstance(inputs, Mapping) and "attention_mask" in inputs:
        return inputs, tokens.long().masked_fill(inputs["attention_mask"] == 0, IGNORED)
    return inputs, tokens


def own_loss(module: nn.Module, example: Samples, device: torch.device) -> Loss | None:
    """The built-in loss that equals the one that the model computes from `labels`, if it does.

    The built-in one also knows its number of terms, and what it classifies.
    """
    model = _part_with_config(module)
    inputs, targets = example
    tokens = _tokens(inputs)
    if model is None or not isinstance(tokens if targets is None else targets, Tensor):
        return None
    samples = with_tokens_as_targets(example) if targets is None else example
    # A classifier notes the kind of its first labels there.
    problem_type = getattr(model.config, "problem_type", None)

    def matches(batch: Samples) -> list[Loss] | None:
        try:
            return _matching_losses(module, *batch)
        finally:
            if getattr(model.config, "problem_type", None) != problem_type:
                model.config.problem_type = problem_type

    found = first_result(module, few_rows(samples), device, matches)
    predicts_next = bool(found) and isinstance(found[0], NextToken)
    if targets is None:
        return found[0] if predicts_next else None
    if found == []:
        raise DstormError(
            "the model computes a loss from `labels` that no built-in one equals: name a `loss`, or"
            " put the labels among the inputs and pass loss=lambda outputs, _: outputs.loss"
        )
    if predicts_next and tokens is not None and _are_shifted(targets, tokens):
        return LOSSES.build(_BY_LAST_AXIS)
    return found[0] if found else None


def _matching_losses(module: nn.Module, inputs: Tree, labels: Tensor) -> list[Loss] | None:
    """Those with the model's own loss and its gradient; None if these labels cannot show that."""
    with torch.no_grad():
        classes = call(module, inputs).logits.shape[-1]
    are_classes = not labels.is_floating_point() and classes > 1
    if are_classes and not (((labels >= 0) & (labels < classes)) | (labels == IGNORED)).all():
        return None  # on a GPU they would end the process, and they are refused later
    with torch.enable_grad():
        if isinstance(inputs, Mapping):
            outputs = module(**inputs, labels=labels)
        else:
            outputs = module(*inputs if isinstance(inputs, tuple) else [inputs], labels=labels)
        (gradient,) = torch.autograd.grad(outputs.loss, outputs.logits)
        share = probe.gradient_tolerance(probe.tolerance(gradient.dtype))
        found: list[Loss] = []
        for loss in map(LOSSES.build, _CANDIDATES):
            logits = outputs.logits.detach().requires_grad_()
            with suppress(DstormError, RuntimeError, ValueError, IndexError):  # it does not fit
                assert isinstance(loss, OutputLoss)
                value = loss.of(logits, labels)
                (candidate,) = torch.autograd.grad(value, logits)
                same_gradient = probe.is_close(candidate, gradient, share)
                if same_gradient and probe.is_close(value.detach(), outputs.loss.detach(), share):
                    found.append(loss)
    return found


def _are_shifted(targets: Tensor, tokens: Tensor) -> bool:
    """Whether the target at each position is already the token of the next."""
    if targets.shape != tokens.shape:
        return False
    is_ignored = targets == IGNORED
    are_next = ((targets[:, :-1] == tokens[:, 1:]) | is_ignored[:, :-1]).all()
    return bool(are_next and not ((targets == tokens) | is_ignored).all())


def _tokens(inputs: Tree) -> Tensor | None:
    tokens = inputs.get("input_ids") if isinstance(inputs, Mapping) else inputs
    return tokens if isinstance(tokens, Tensor) and tokens.ndim == 2 else None


def _part_with_config(module: nn.Module) -> Any:
    """The outermost model inside any wrappers; None if there is none."""
    return next((layer for layer in module.modules() if "config" in vars(layer)), None)


def _with_labels_as_targets(samples: Samples) -> Samples:
    inputs = dict(samples[0])
    return inputs, inputs.pop("labels", None)


def _with_decoder_inputs(model: Any, samples: Samples) -> Samples:
    inputs, targets = samples
    named = inputs if isinstance(inputs, Mapping) else {model.main_input_name: inputs}
    if "decoder_input_ids" in named:
        return samples
    shifted = model.prepare_decoder_input_ids_from_labels(labels=targets.long())
    return {**named, "decoder_input_ids": shifted}, targets
