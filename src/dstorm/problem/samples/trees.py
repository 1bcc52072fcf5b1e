"""Inputs and targets as trees: a tensor, None, or a tuple or dict of trees, all with equal rows."""

import inspect
from collections.abc import Callable, Collection, Mapping
from functools import lru_cache
from typing import Any

from dstorm.base.deferred import Module, Tensor, torch
from dstorm.problem.samples.pixels import Pixels
from dstorm.problem.samples.sparse import SparseRows

Tree = Any
Samples = tuple[Tree, Tree]
"""Inputs and their targets."""


def mapped(function: Callable[..., Any], tree: Tree, *others: Tree) -> Tree:
    """`function` of each leaf of `tree`, and of what lies at the same place in the `others`."""
    if hasattr(tree, "shape"):  # the commonest case, and the quickest to tell
        return function(tree, *others)
    if isinstance(tree, Mapping):
        return {key: mapped(function, tree[key], *(other[key] for other in others)) for key in tree}
    if isinstance(tree, tuple | list):
        parts = [mapped(function, *group) for group in zip(tree, *others, strict=True)]
        return tree._make(parts) if hasattr(tree, "_make") else tuple(parts)
    return None if tree is None else function(tree, *others)


def leaves(tree: Tree) -> list[Tensor]:
    found: list[Tensor] = []
    mapped(found.append, tree)
    return found


def count(tree: Tree) -> int:
    """The number of samples."""
    return len(leaves(tree)[0])


def rows_of(tree: Tree, index: Any) -> Tree:
    """`leaf[index]` of each leaf. An index of None adds a first axis."""
    return mapped(lambda leaf: leaf[index], tree)


def joined(trees: list[Tree]) -> Tree:
    """`torch.cat` for trees."""

    def join(*parts: Any) -> Any:
        is_packed = isinstance(parts[0], SparseRows | Pixels)
        return parts[0].joined(parts) if is_packed else torch.cat(parts)

    return mapped(join, *trees)


def stacked(trees: list[Tree]) -> Tree:
    """`torch.stack` for trees."""
    return mapped(lambda *parts: torch.stack(parts), *trees)


def widened(tree: Tree) -> Tree:
    """The tree with half precision turned into float32, in which sums do not overflow."""
    half = torch.float16, torch.bfloat16
    return mapped(lambda x: x.float() if getattr(x, "dtype", None) in half else x, tree)


def call(module: Module, inputs: Tree) -> Any:
    """Call the module. A tuple or dict is spread over the arguments of `forward` if it fits."""
    if isinstance(inputs, Mapping) and takes_by_name(module, inputs):
        return module(**inputs)
    if isinstance(inputs, tuple) and _fits_by_position(inputs, _arguments(module)):
        return module(*inputs)
    return module(inputs)


def takes_by_name(module: Module, names: Collection[str]) -> bool:
    """Whether `forward` can be called with just these keyword arguments."""
    parameters = _arguments(module)
    kinds = [parameter.kind.name for parameter in parameters]
    if kinds == ["VAR_POSITIONAL", "VAR_KEYWORD"]:
        # A wrapper, as of peft or `torch.compile`, hands its arguments to the module inside.
        return any(takes_by_name(child, names) for child in module.children())
    if {parameter.name for parameter in parameters}.issuperset(names):
        return True
    return "VAR_KEYWORD" in kinds and ("POSITIONAL" not in kinds[0] or parameters[0].name in names)


def _arguments(module: Module) -> list[inspect.Parameter]:
    # The unbound function is cached, so that the cache keeps no module alive.
    unbound = getattr(module.forward, "__func__", None)
    return _parameters(unbound)[1:] if unbound else _parameters.__wrapped__(module.forward)


def _fits_by_position(inputs: tuple[Tree, ...], parameters: list[inspect.Parameter]) -> bool:
    kinds = [parameter.kind.name for parameter in parameters]
    if "VAR_POSITIONAL" in kinds:
        return True
    required = sum(parameter.default is parameter.empty for parameter in parameters)
    if hasattr(inputs, "_fields") and required == 1:  # a named tuple is that one argument
        return False
    return sum("POSITIONAL" in kind for kind in kinds) >= len(inputs)


@lru_cache(64)
def _parameters(forward: Callable[..., Any]) -> list[inspect.Parameter]:
    if schema := getattr(forward, "schema", None):  # of TorchScript
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        return [inspect.Parameter(argument.name, kind) for argument in schema.arguments[1:]]
    return list(inspect.signature(forward).parameters.values())
