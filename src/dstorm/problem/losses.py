"""Losses: the mean over a batch, from the module and the batch."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Literal

from pydantic import Field, NonNegativeFloat

from dstorm.base.deferred import Module, Tensor, torch
from dstorm.base.errors import DstormError
from dstorm.base.settings import Component, Family
from dstorm.problem.samples.trees import Tree, call, count

IGNORED = -100


class Loss(Component):
    """Subclass it, with `value`, for a loss that needs the module or the inputs."""

    @abstractmethod
    def value(self, module: Module, inputs: Tree, targets: Tree) -> Tensor:
        """The mean loss of a batch. `targets` is None if the data has none."""

    def terms(self, inputs: Tree, targets: Tree) -> Tensor | float | None:
        """How many terms `value` is the mean of, if it is a plain mean over samples.

        With this a large shard is taken in chunks. Without, it goes through the module at once.
        """
        return None

    def classified(self, outputs: Any, targets: Tree) -> tuple[Tensor, Tensor] | None:
        """Scores (rows × classes) and labels, if this is a classification. A label that is no
        class does not count."""
        if not (torch.is_tensor(outputs) and torch.is_tensor(targets)):
            return None
        if targets.is_floating_point() or outputs.ndim < 2 or outputs.shape[1] < 2:
            return None
        if targets.shape != (len(outputs), *outputs.shape[2:]):
            return None
        return outputs.movedim(1, -1).flatten(0, -2), targets.flatten()


def hits(loss: Loss, outputs: Any, targets: Tree, like: Tensor) -> tuple[Tensor, Tensor]:
    """How many labels the outputs get right, and how many count."""
    if outputs is None or (found := loss.classified(outputs, targets)) is None:
        return like.new_zeros(()), like.new_zeros(())
    scores, labels = found
    judged = (labels >= 0) & (labels < scores.shape[1])
    return (scores.argmax(1) == labels).sum().to(like), judged.sum().to(like)


class OfOutputs(Loss):
    """A loss that needs only the module's outputs."""

    @abstractmethod
    def of(self, outputs: Any, targets: Tree) -> Tensor: ...

    def value(self, module: Module, inputs: Tree, targets: Tree) -> Tensor:
        return self.of(call(module, inputs), targets)

    def check(self, outputs: Any, targets: Tree) -> None:
        """Refuse targets, of any number, that do not suit outputs like these."""


def _tensor(targets: Tree, kind: str) -> Tensor:
    if not torch.is_tensor(targets):
        found = "none" if targets is None else "several"
        raise DstormError(
            f"the loss {kind} needs one array of targets, but the data has {found}: give it"
            " targets, or take a loss of your own"
        )
    return targets


def _check_labels(targets: Tree, classes: int, ignored: int) -> None:
    if (labels := _tensor(targets, "cross_entropy")).is_floating_point():
        return
    if not len(labels := labels[labels != ignored]):
        raise DstormError(f"every label of an agent or test set is {ignored}, which is ignored")
    if labels.min() < 0 or labels.max() >= classes:
        raise DstormError(
            f"the labels run from {int(labels.min())} to {int(labels.max())}, but the model has"
            f" {classes} outputs: number the classes from 0, and give it one output for each"
        )


class CrossEntropy(OfOutputs):
    """Softmax cross-entropy, for one label or a sequence of them. A label of −100 is ignored."""

    class_weights: list[NonNegativeFloat] | None = None
    """One for each class, in ascending order of the labels."""
    label_smoothing: float = Field(0, ge=0, le=1)
    """The share of each label that is spread over all classes."""
    class_axis: Literal["second", "last"] | None = None
    """For sequences: where the outputs have the classes. Unset, wherever the shapes say."""

    def _classes_second(self, outputs: Tensor, targets: Tree) -> Tensor:
        places = _tensor(targets, "cross_entropy").shape[1:]
        if outputs.ndim < 3 or self.class_axis == "second":
            return outputs
        if self.class_axis is None and outputs.shape[1:-1] == places == outputs.shape[2:]:
            raise DstormError(
                f"in outputs of shape {list(outputs.shape[1:])} either axis may hold the classes:"
                " set the loss's `class_axis` to `last` or `second`"
            )
        return outputs.movedim(-1, 1) if outputs.shape[1:-1] == places else outputs

    def of(self, outputs: Tensor, targets: Tree) -> Tensor:
        weights = outputs.new_tensor(self.class_weights) if self.class_weights else None
        return torch.nn.functional.cross_entropy(
            self._classes_second(outputs, targets),
            targets,
            weights,
            label_smoothing=self.label_smoothing,
        )

    def terms(self, inputs: Tree, targets: Tree) -> Tensor | float | None:
        if self.class_weights:
            return None
        return count(inputs) if targets.is_floating_point() else (targets != IGNORED).sum()

    def classified(self, outputs: Any, targets: Tree) -> tuple[Tensor, Tensor] | None:
        return super().classified(self._classes_second(outputs, targets), targets)

    def check(self, outputs: Any, targets: Tree) -> None:
        classes = self._classes_second(outputs, targets).shape[1]
        if classes == 1:
            raise DstormError("cross_entropy needs an output for each class: for one, use logistic")
        _check_labels(targets, classes, IGNORED)


class _EntryByEntry(OfOutputs):
    """A mean over the entries of the outputs, each with a target."""

    @abstractmethod
    def _mean(self, outputs: Tensor, targets: Tensor) -> Tensor: ...

    def of(self, outputs: Tensor, targets: Tree) -> Tensor:
        targets = _tensor(targets, self.kind)
        flat = min(outputs.ndim, targets.ndim) <= 2 or outputs.shape == targets.shape
        if outputs.numel() != targets.numel() or not flat:
            raise DstormError(
                f"the loss {self.kind} needs an output for each target, but a sample has outputs"
                f" of shape {list(outputs.shape[1:])} and targets of {list(targets.shape[1:])}"
            )
        return self._mean(outputs, targets.reshape(outputs.shape).to(outputs.dtype))

    def terms(self, inputs: Tree, targets: Tree) -> float:
        return count(inputs)

    def classified(self, outputs: Any, targets: Tree) -> tuple[Tensor, Tensor] | None:
        return None


class SquaredError(_EntryByEntry):
    """The mean of (output − target)², with no factor of a half."""

    def _mean(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return torch.nn.functional.mse_loss(outputs, targets)


class Huber(_EntryByEntry):
    """e²/2 for an error e up to δ in size, and δ(|e| − δ/2) beyond."""

    delta: float = Field(1, gt=0)
    """δ."""

    def _mean(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return torch.nn.functional.huber_loss(outputs, targets, delta=self.delta)


class PhaseRetrieval(_EntryByEntry):
    """The mean of (output² − target)²."""

    def _mean(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return torch.nn.functional.mse_loss(outputs.square(), targets)


class Logistic(_EntryByEntry):
    """log(1 + exp(∓output)) on one output, which is positive for the second of two classes."""

    def _mean(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return torch.nn.functional.binary_cross_entropy_with_logits(outputs, targets.clamp(min=0))

    def classified(self, outputs: Any, targets: Tree) -> tuple[Tensor, Tensor] | None:
        scores = outputs.reshape(-1, 1)
        return torch.cat([torch.zeros_like(scores), scores], 1), (targets.flatten() > 0.5).long()

    def check(self, outputs: Any, targets: Tree) -> None:
        values = _tensor(targets, "logistic").double()
        if not ((values.abs() == 1).all() or ((values >= 0) & (values <= 1)).all()):
            raise DstormError(
                "the loss logistic needs two classes, as 0 and 1 or as −1 and +1, but the labels"
                f" run from {float(values.min()):g} to {float(values.max()):g}: use cross_entropy"
            )


class Function(OfOutputs):
    """Any function of (outputs, targets). Of PyTorch's two commonest, more is known."""

    function: ClassVar[Callable[[Any, Tree], Tensor]]

    def of(self, outputs: Any, targets: Tree) -> Tensor:
        if self._is("mse_loss", "MSELoss") and outputs.shape != _tensor(targets, "mse").shape:
            raise DstormError(
                f"a sample has outputs of shape {list(outputs.shape[1:])} and targets of shape"
                f" {list(targets.shape[1:])}, so mse_loss would broadcast them against each other:"
                ' reshape the targets, or pass loss="mse"'
            )
        function = type(self).function
        if isinstance(function, torch.nn.Module) and torch.is_tensor(outputs):
            held = {name: one for name, one in function.named_buffers() if one.is_floating_point()}
            if any(
                (one.dtype, one.device) != (outputs.dtype, outputs.device) for one in held.values()
            ):
                moved = {name: one.to(outputs) for name, one in held.items()}  # class weights, say
                return torch.func.functional_call(function, moved, (outputs, targets))
        return function(outputs, targets)

    def _is(self, function: str, layer: str) -> bool:
        given = type(self).function
        plain = getattr(given, "reduction", None) == "mean" and type(given).__name__ == layer
        from_torch = type(given).__module__.startswith("torch.")
        return given is getattr(torch.nn.functional, function) or (plain and from_torch)

    def ignored(self) -> int | None:
        """The label that does not count, if this is PyTorch's cross-entropy."""
        if self._is("cross_entropy", "CrossEntropyLoss"):
            return getattr(type(self).function, "ignore_index", IGNORED)
        return None

    def terms(self, inputs: Tree, targets: Tree) -> Tensor | float | None:
        if self.ignored() is not None and getattr(type(self).function, "weight", None) is None:
            return (
                count(inputs) if targets.is_floating_point() else (targets != self.ignored()).sum()
            )
        return count(inputs) if self._is("mse_loss", "MSELoss") else None

    def classified(self, outputs: Any, targets: Tree) -> tuple[Tensor, Tensor] | None:
        if self._is("binary_cross_entropy_with_logits", "BCEWithLogitsLoss"):
            return Logistic().classified(outputs, targets)
        if self._is("binary_cross_entropy", "BCELoss"):
            return Logistic().classified(outputs - 0.5, targets)
        if (found := super().classified(outputs, targets)) is None:
            return None
        function = type(self).function
        given = getattr(function, "keywords", getattr(function, "__dict__", {}))
        return found[0], found[1].long().where(found[1] != given.get("ignore_index", IGNORED), -1)

    def check(self, outputs: Any, targets: Tree) -> None:
        if (
            (ignored := self.ignored()) is not None
            and torch.is_tensor(outputs)
            and outputs.ndim > 1
        ):
            _check_labels(targets, outputs.shape[1], ignored)


_KINDS: dict[str, type[Loss]] = {
    "cross_entropy": CrossEntropy,
    "mse": SquaredError,
    "logistic": Logistic,
    "huber": Huber,
    "phase_retrieval": PhaseRetrieval,
}
LOSSES = Family("loss", Loss, _KINDS, extensible=True, of_function=Function)
