"""Attacks: what a dishonest agent sends to a neighbour in place of its row."""

from abc import abstractmethod
from typing import Annotated

from pydantic import Field, StrictInt

from dstorm.base.deferred import Tensor, torch
from dstorm.base.settings import Component, Family, OneOrMany
from dstorm.base.user_code import guarded, same_shape


@guarded("attack", forge=same_shape)
class Attack(Component):
    """What the attackers send. Subclass it for an attack of your own.

    Define `forge`, and declare any parameters as annotated attributes. Then name the class as
    `file.py:Class`, or pass an instance to `train`, as the network's `attack`. The global random
    generators are seeded for each call.

    Args:
        agents: The attackers' numbers, from 0.

    Example:
        >>> class Noise(dstorm.Attack):
        ...     deviation: float = 10.0
        ...
        ...     def forge(self, own, victim, rows, weights, attackers_weight):
        ...         return victim + self.deviation * torch.randn_like(victim)
        >>> Noise(agents=[0, 3]).agents
        [0, 3]
    """

    agents: Annotated[list[Annotated[StrictInt, Field(ge=0)]], OneOrMany, Field(min_length=1)]
    """The attackers' numbers, from 0."""

    @abstractmethod
    def forge(
        self, own: Tensor, victim: Tensor, rows: Tensor, weights: Tensor, attackers_weight: float
    ) -> Tensor:
        """What one attacker sends to one honest neighbour in a round. Change no argument.

        Args:
            own: What the attacker would send if it were honest, of shape (d,).
            victim: The receiver's row, of shape (d,).
            rows: What the receiver hears from honest agents in this round, of shape (m, d).
            weights: Their weights in W, of shape (m,). m may be 0.
            attackers_weight: The weight that the receiver gives to all attackers together.

        Example:
            >>> from dstorm.network.robust.attacks import Dissensus
            >>> zero, rows = torch.zeros(1), torch.tensor([[3.0]])
            >>> Dissensus(agents=[0]).forge(zero, zero, rows, torch.tensor([0.5]), 0.25)
            tensor([-6.])
        """


class _Scaled(Attack):
    scale: float = Field(1.0, gt=0)
    """s, the strength of the attack."""


class SignFlip(_Scaled):
    """−s times the attacker's own row."""

    def forge(
        self, own: Tensor, victim: Tensor, rows: Tensor, weights: Tensor, attackers_weight: float
    ) -> Tensor:
        return -self.scale * own


class ALIE(_Scaled):
    """A little is enough (Baruch, Baruch and Goldberg, 2019): μ − sσ, by coordinate.

    μ and σ are the mean and the sample deviation of the victim and its honest neighbours.
    """

    def forge(
        self, own: Tensor, victim: Tensor, rows: Tensor, weights: Tensor, attackers_weight: float
    ) -> Tensor:
        if not len(rows):
            return victim
        honest = torch.cat([victim[None], rows])
        return honest.mean(0) - self.scale * honest.std(0)


class IPM(_Scaled):
    """Inner product manipulation (Xie, Koyejo and Gupta, 2019): −sμ, with μ as for `alie`."""

    def forge(
        self, own: Tensor, victim: Tensor, rows: Tensor, weights: Tensor, attackers_weight: float
    ) -> Tensor:
        return -self.scale * torch.cat([victim[None], rows]).mean(0)


class Dissensus(_Scaled):
    """Undoes s times the honest neighbours' pull (He, Karimireddy and Jaggi, 2022)."""

    def forge(
        self, own: Tensor, victim: Tensor, rows: Tensor, weights: Tensor, attackers_weight: float
    ) -> Tensor:
        return victim - self.scale / attackers_weight * (weights @ (rows - victim))


_KINDS: dict[str, type[Attack]] = {
    "sign_flip": SignFlip,
    "alie": ALIE,
    "ipm": IPM,
    "dissensus": Dissensus,
}
ATTACKS = Family("attack", Attack, _KINDS, extensible=True)
