"""Local optimisers: each turns an agent's gradient g into the direction u of its step x − α u."""

from abc import abstractmethod
from collections.abc import Iterator
from functools import lru_cache
from typing import Annotated, Any, ClassVar, Self

from pydantic import Field, model_validator

from dstorm.base.deferred import Tensor, torch
from dstorm.base.settings import Component, Family, OneOrMany
from dstorm.base.user_code import guarded, same_form
from dstorm.methods.method import Momentum, State

METHODS_OWN_STATE = ("x", "w", "output", "outer_momentum")
"""A method keeps its optimiser's state beside these entries of its own."""


def _state_fault(state: State, x: Tensor) -> str | None:
    """What is wanted of the first entry that the method could not keep in its own state."""
    for name, kept in state.items():
        has_rows = torch.is_tensor(kept) and kept.shape[:1] == x.shape[:1]
        if not (isinstance(kept, int | float) or (has_rows and kept.layout == torch.strided)):
            return f"whose '{name}' is a number, or a dense tensor with one row for each agent"
    return None


def _a_new_state(result: Any, x: Tensor) -> str | None:
    if not isinstance(result, dict) or result.keys() & METHODS_OWN_STATE:
        return f"a dict with none of the keys {', '.join(METHODS_OWN_STATE)}"
    fault = _state_fault(result, x)
    return fault and f"a dict {fault}"


def _a_direction(result: Any, g: Tensor, x: Tensor, state: State, k: int) -> str | None:
    if taken := state.keys() & METHODS_OWN_STATE:
        return f"a direction without adding '{min(taken)}' to its state"
    if fault := _state_fault(state, x):
        return f"a direction and leave a state {fault}"
    return same_form(result, g)


def _a_step(result: Any, *_: Any) -> str | None:
    is_step = isinstance(result, int | float) and result > 0
    return None if result is None or is_step else "a number above 0, or None"


@guarded("optimizer", init=_a_new_state, direction=_a_direction, prox_step=_a_step)
class Optimizer(Component):
    """Turns each agent's gradient g into the direction u of its step x − α u.

    For your own, subclass it, declare its settings as annotated attributes, and write `direction`,
    row by row. Give an instance as a method's `optimizer`, or name it as "file.py:Class". Keep all
    that changes in the state, which goes into the checkpoint and is never sent to other agents.

    Args:
        weight_decay: λ. dstorm adds λx to g; or to u, if the class sets `decoupled = True`.
        no_decay: Names or patterns of the parameters that do not decay, such as "*.bias".

    Example:
        >>> class Signum(dstorm.Optimizer):
        ...     beta: float = 0.9
        ...
        ...     def init(self, x):
        ...         return {"m": torch.zeros_like(x)}
        ...
        ...     def direction(self, g, x, state, k):
        ...         state["m"].lerp_(g, 1 - self.beta)
        ...         return state["m"].sign()
        >>> method = {"kind": "dpsgd", "step": 0.01, "optimizer": Signum()}
        >>> dstorm.check_method(method, iterations=200, tolerance=0.1)
    """

    decoupled: ClassVar[bool] = False
    """Whether weight decay joins the direction, as in AdamW, and not the gradient."""

    weight_decay: float = Field(0.0, ge=0)
    """λ: λx is added to the gradient. It is no part of the reported objective."""
    no_decay: Annotated[tuple[str, ...], OneOrMany] = ()
    """The parameters that do not decay, by name or by a pattern such as "*.bias"."""

    def init(self, x: Tensor) -> State:
        """The state before the first step: tensors with a row for each local agent, or numbers.

        Args:
            x: The start, of shape (local agents, parameters).

        Example:
            >>> SGD(momentum=0.9).init(x)["m"].shape
            torch.Size([4, 2])
        """
        return {}

    @abstractmethod
    def direction(self, g: Tensor, x: Tensor, state: State, k: int) -> Tensor:
        """u, with a row for each local agent. Update `state` in place, as `torch.optim` does.

        Args:
            g: The gradients. You may overwrite them.
            x: The weights. Leave them as they are.
            state: From `init`, as the last call left it.
            k: The step's number, from 0. It counts local steps too.

        Example:
            >>> SGD(momentum=0.5).direction(x + 1, x, {"m": x + 4}, 1)[0]
            tensor([3., 3.])
        """

    def prox_step(self, alpha: float) -> float | None:
        """The step of the proximal map after x − α u; or None, which refuses any regulariser.

        If u tends to c·g under a steady gradient g, the step c·α keeps the problem's solution.

        Args:
            alpha: α.

        Example:
            >>> SGD(momentum=0.5).prox_step(0.1)
            0.2
        """
        return None

    def idle_keys(self) -> Iterator[tuple[str, str]]:
        if not self.weight_decay:
            yield "no_decay", "without a `weight_decay`"


class SGD(Optimizer):
    """SGD with heavy-ball or Nesterov momentum, from m = 0.

    m⁺ = β m + g,  u = m⁺;  or with `nesterov`, u = g + β m⁺
    """

    momentum: Momentum = 0.0
    """β."""
    nesterov: bool = False
    """Whether the direction looks one step ahead. It needs a `momentum`."""

    @model_validator(mode="after")
    def _nesterov_has_momentum(self) -> Self:
        if self.nesterov and not self.momentum:
            raise ValueError("`nesterov` needs a `momentum`, such as 0.9")
        return self

    def init(self, x: Tensor) -> State:
        return {"m": torch.zeros_like(x)} if self.momentum else {}

    def direction(self, g: Tensor, x: Tensor, state: State, k: int) -> Tensor:
        if not self.momentum:
            return g
        m = state["m"]
        torch.add(g, m, alpha=self.momentum, out=m)
        return g.add_(m, alpha=self.momentum) if self.nesterov else m

    def prox_step(self, alpha: float) -> float:
        return alpha / (1 - self.momentum)


class Adam(Optimizer):
    """Adam (Kingma and Ba, 2015), from m = v = 0. In an agent's t-th step:

    m⁺ = β₁m + (1 − β₁)g,  v⁺ = β₂v + (1 − β₂)g²
    u = (m⁺/(1 − β₁ᵗ)) / (√(v⁺/(1 − β₂ᵗ)) + ε)
    """

    betas: tuple[Momentum, Momentum] = (0.9, 0.999)
    """β₁ and β₂."""
    eps: float = Field(1e-8, ge=0)
    """ε."""

    def init(self, x: Tensor) -> State:
        # Each agent has its own c = 1 − βᵗ, since one that is inactive takes no step.
        return {
            "m": torch.zeros_like(x),
            "v": torch.zeros_like(x),
            "c1": x.new_zeros(len(x), 1),
            "c2": x.new_zeros(len(x), 1),
        }

    def direction(self, g: Tensor, x: Tensor, state: State, k: int) -> Tensor:
        beta1, beta2 = self.betas
        m = state["m"].lerp_(g, 1 - beta1)
        v = state["v"].lerp_(g.square_(), 1 - beta2)
        c1 = state["c1"].mul_(beta1).add_(1 - beta1)
        c2 = state["c2"].mul_(beta2).add_(1 - beta2)
        # g is no longer needed, so its memory takes the denominator and then u.
        denominator = torch.div(v, c2, out=g).sqrt_().add_(self.eps).mul_(c1)
        return torch.div(m, denominator, out=g)


class AdamW(Adam):
    """AdamW (Loshchilov and Hutter, 2019): Adam's u, plus λx."""

    decoupled: ClassVar[bool] = True

    weight_decay: float = Field(0.01, ge=0)
    """λ: each step also takes αλx from the weights. It is no part of the reported objective."""


_KINDS: dict[str, type[Optimizer]] = {"sgd": SGD, "adam": Adam, "adamw": AdamW}
OPTIMIZERS = Family("optimizer", Optimizer, _KINDS, extensible=True)


@lru_cache(maxsize=16)
def built_in(kind: str, **settings: float) -> Optimizer:
    """A method's default optimiser, which it asks for in every iteration."""
    return OPTIMIZERS.build({"kind": kind, **settings})
