"""The built-in losses, and the wrapper that makes a function a loss."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Literal

from pydantic import Field, NonNegativeFloat

from dstorm.base.deferred import Tensor, torch
from dstorm.base.errors import DstormError
from dstorm.base.settings import Family
from dstorm.problem.base_loss import IGNORED, Classified, Loss, OutputLoss
from dstorm.problem.outputs import logits_of, with_logits
from dstorm.problem.samples.trees import Tree, count


def count_correct(loss: Loss, outputs: Any, targets: Tree, like: Tensor) -> tuple[Tensor, Tensor]:
    """How many labels the outputs get right, and how many count, in the type of `like`."""
    classified = None if outputs is None else loss.classified(outputs, targets)
    if classified is None:
        return like.new_zeros(()), like.new_zeros(())
    scores, labels = classified
    judged = (labels >= 0) & (labels < scores.shape[1])
    return (scores.argmax(1) == labels).sum().to(like), judged.sum().to(like)


def _single_tensor(targets: Tree, kind: str) -> Tensor:
    """The targets, which the loss `kind` needs as one tensor."""
    if not torch.is_tensor(targets):
        found = "none" if targets is None else "several"
        raise DstormError(
            f"the loss {kind} needs one array of targets, but the data has {found}: give it"
            " targets, or take a loss of your own"
        )
    return targets


def _check_labels(targets: Tree, classes: int, ignored: int) -> None:
    labels = _single_tensor(targets, "cross_entropy")
    if labels.is_floating_point():  # probabilities of the classes
        return
    labels = labels[labels != ignored]
    if not len(labels):
        raise DstormError(f"every label of an agent or test set is {ignored}, which is ignored")
    if labels.min() < 0 or labels.max() >= classes:
        raise DstormError(
            f"the labels run from {int(labels.min())} to {int(labels.max())}, but the model has"
            f" {classes} outputs: number the classes from 0, and give it one output for each"
        )


def _cross_entropy_terms(inputs: Tree, targets: Tensor, ignored: int) -> Tensor | float:
    return count(inputs) if targets.is_floating_point() else (targets != ignored).sum()


class CrossEntropy(OutputLoss):
    """Softmax cross-entropy, for one label or a sequence of them. A label of −100 is ignored."""

    class_weights: list[NonNegativeFloat] | None = None
    """One for each class, in ascending order of the labels."""
    label_smoothing: float = Field(0, ge=0, le=1)
    """The share of each label that is spread over all classes."""
    class_axis: Literal["second", "last"] | None = None
    """For sequences: where the outputs have the classes. Unset, wherever the shapes say."""

    def _classes_second(self, outputs: Tensor, targets: Tree) -> Tensor:
        """The outputs with the classes on the second axis, where PyTorch expects them."""
        label_shape = _single_tensor(targets, "cross_entropy").shape[1:]
        if outputs.ndim < 3 or self.class_axis == "second":
            return outputs
        if self.class_axis is None and outputs.shape[1:-1] == label_shape == outputs.shape[2:]:
            raise DstormError(
                f"in outputs of shape {list(outputs.shape[1:])} either axis may hold the classes:"
                " set the loss's `class_axis` to `last` or `second`"
            )
        has_soft_labels_last = self.class_axis == "last" and outputs.shape[1:] == label_shape
        is_last = has_soft_labels_last or outputs.shape[1:-1] == label_shape
        return outputs.movedim(-1, 1) if is_last else outputs

    def _targets_for(self, outputs: Tensor, targets: Tree) -> Tensor:
        """The targets, with their classes on the second axis if they are probabilities."""
        has_classes_last = self.class_axis == "last" and targets.ndim == outputs.ndim > 2
        return targets.movedim(-1, 1) if has_classes_last else targets

    def of(self, outputs: Tensor, targets: Tree) -> Tensor:
        weights = outputs.new_tensor(self.class_weights) if self.class_weights else None
        return torch.nn.functional.cross_entropy(
            self._classes_second(outputs, targets),
            self._targets_for(outputs, targets),
            weights,
            label_smoothing=self.label_smoothing,
        )

    def terms(self, inputs: Tree, targets: Tree) -> Tensor | float | None:
        return None if self.class_weights else _cross_entropy_terms(inputs, targets, IGNORED)

    def classified(self, outputs: Any, targets: Tree) -> tuple[Tensor, Tensor] | None:
        return super().classified(self._classes_second(outputs, targets), targets)

    def check(self, outputs: Any, targets: Tree) -> None:
        from dstorm.problem import pytorch_losses

        scores = self._classes_second(outputs, targets)
        if scores.ndim < 2 or scores.shape[1] == 1:
            raise pytorch_losses.one_output("cross_entropy")
        _check_labels(targets, scores.shape[1], IGNORED)
        if targets.is_floating_point() and targets.ndim == outputs.ndim:
            pytorch_losses.check_soft_labels(self._targets_for(outputs, targets))


class NextToken(OutputLoss):
    """A language model's cross-entropy: the outputs at each position predict the next token.

    The targets are the tokens, not shifted; without targets, the inputs. −100 is ignored.
    """

    def _shifted(self, outputs: Any, targets: Tree) -> Classified:
        """The scores of all positions, and the token that follows each."""
        tokens = _single_tensor(targets, "next_token")
        has_positions = torch.is_tensor(outputs) and outputs.ndim == 3
        if not has_positions or outputs.shape[:2] != tokens.shape:
            found = list(outputs.shape[1:]) if torch.is_tensor(outputs) else type(outputs).__name__
            raise DstormError(
                "the loss next_token needs outputs of shape [positions, vocabulary] and a token for"
                f" each position, but a sample has the outputs {found} and targets of shape"
                f" {list(tokens.shape[1:])}"
            )
        # Padding the labels spares a copy of the outputs without their last position.
        following = torch.nn.functional.pad(tokens[:, 1:].long(), (0, 1), value=IGNORED)
        return outputs.flatten(0, 1), following.flatten()

    def of(self, outputs: Tensor, targets: Tree) -> Tensor:
        return torch.nn.functional.cross_entropy(*self._shifted(outputs, targets))

    def terms(self, inputs: Tree, targets: Tree) -> Tensor:
        return (targets[:, 1:] != IGNORED).sum()

    def classified(self, outputs: Any, targets: Tree) -> Classified:
        return self._shifted(outputs, targets)

    def check(self, outputs: Any, targets: Tree) -> None:
        tokens = _single_tensor(targets, "next_token")
        if tokens.is_floating_point() and (tokens % 1 != 0).any():
            raise DstormError("the loss next_token needs the tokens' numbers, which are whole")
        if torch.is_tensor(outputs) and outputs.ndim == 3 and tokens.ndim == 2:
            _check_labels(tokens[:, 1:].long(), outputs.shape[2], IGNORED)


class _EntryByEntry(OutputLoss):
    """A mean over the entries of the outputs, each with a target."""

    @abstractmethod
    def _mean(self, outputs: Tensor, targets: Tensor) -> Tensor: ...

    def of(self, outputs: Tensor, targets: Tree) -> Tensor:
        targets = _single_tensor(targets, self.kind)
        can_reshape = min(outputs.ndim, targets.ndim) <= 2 or outputs.shape == targets.shape
        if outputs.numel() != targets.numel() or not can_reshape:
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
        values = _single_tensor(targets, "logistic").double()
        are_signs = (values.abs() == 1).all()
        are_probabilities = ((values >= 0) & (values <= 1)).all()
        if not (are_signs or are_probabilities):
            raise DstormError(
                "the loss logistic needs two classes, as 0 and 1 or as −1 and +1, but the labels"
                f" run from {float(values.min()):g} to {float(values.max()):g}: use cross_entropy"
            )


class Function(OutputLoss):
    """Any function of (outputs, targets).

    What it hands to PyTorch's losses is checked, and tells what it classifies. PyTorch's
    cross-entropy and squared error are recognised, so that their shards can be taken in chunks.
    """

    function: ClassVar[Callable[[Any, Tree], Tensor]]

    def of(self, outputs: Any, targets: Tree) -> Tensor:
        function = type(self).function
        if isinstance(function, torch.nn.Module) and torch.is_tensor(outputs):
            # Its buffers, such as class weights, must have the outputs' type and device.
            buffers = {name: b for name, b in function.named_buffers() if b.is_floating_point()}
            wanted = (outputs.dtype, outputs.device)
            if any((buffer.dtype, buffer.device) != wanted for buffer in buffers.values()):
                moved = {name: buffer.to(outputs) for name, buffer in buffers.items()}
                return torch.func.functional_call(function, moved, (outputs, targets))
        return function(outputs, targets)

    def is_pytorchs(self) -> bool:
        function = type(self).function
        function = getattr(function, "func", function)  # inside a `functools.partial`
        return str(getattr(function, "__module__", "")).startswith("torch.nn.")

    def needed(self, outputs: Any) -> Any:
        """PyTorch's losses take a tensor. A user's function gets all that the module returns."""
        return logits_of(outputs) if self.is_pytorchs() else outputs

    def _of_logits(self, outputs: Any) -> Callable[[Tensor, Tree], Tensor]:
        """The loss as a function of the logits alone, with the rest of these outputs fixed."""
        return lambda logits, targets: self.of(with_logits(outputs, logits), targets)

    def _is(self, functional_name: str, class_name: str) -> bool:
        """Whether it is this function of PyTorch's, or this class of PyTorch's taking a mean."""
        function = type(self).function
        if function is getattr(torch.nn.functional, functional_name):
            return True
        kind = type(function)
        is_that_class = kind.__name__ == class_name and kind.__module__.startswith("torch.")
        return is_that_class and getattr(function, "reduction", None) == "mean"

    def ignored(self) -> int | None:
        """The label that does not count, if this is PyTorch's cross-entropy."""
        if self._is("cross_entropy", "CrossEntropyLoss"):
            return getattr(type(self).function, "ignore_index", IGNORED)
        return None

    def terms(self, inputs: Tree, targets: Tree) -> Tensor | float | None:
        ignored = self.ignored()
        if ignored is not None and getattr(type(self).function, "weight", None) is None:
            return _cross_entropy_terms(inputs, targets, ignored)
        return count(inputs) if self._is("mse_loss", "MSELoss") else None

    def classified(self, outputs: Any, targets: Tree) -> tuple[Tensor, Tensor] | None:
        if self._is("binary_cross_entropy_with_logits", "BCEWithLogitsLoss"):
            return Logistic().classified(outputs, targets)
        if self._is("mse_loss", "MSELoss") or self._is("huber_loss", "HuberLoss"):
            return None
        classified = super().classified(outputs, targets)
        are_tensors = torch.is_tensor(logits_of(outputs)) and torch.is_tensor(targets)
        if self.ignored() is None and are_tensors:
            classified = self._classified_inside(outputs, targets, classified) or classified
        function = type(self).function
        # The settings of a `functools.partial`, or of a module.
        settings = getattr(function, "keywords", getattr(function, "__dict__", {}))
        return _without_label(classified, settings.get("ignore_index", IGNORED))

    def _classified_inside(
        self, outputs: Any, targets: Tensor, by_shape: Classified | None
    ) -> Classified | None:
        """What the function hands to a classification loss of PyTorch's, if it calls just one.

        It may first move the class axis, shift the labels or ignore some, which no shape shows.
        """
        from dstorm.problem.pytorch_losses import BINARY, BY_LABEL, calls_of

        loss = self._of_logits(outputs)
        outputs = logits_of(outputs)
        calls = [c for c in calls_of(loss, outputs, targets) if c.name in BY_LABEL + BINARY]
        if len(calls) != 1:
            return None
        name, scores, labels, settings = calls[0]
        if name in BINARY:
            if by_shape or not calls[0].is_reduced or labels.numel() != targets.numel():
                return None
            if name == "binary_cross_entropy":  # no logit of a float64 is as large as the bound
                scores = scores.double().logit().clamp(-1e3, 1e3)
            return Logistic().classified(scores, labels)
        if outputs.ndim == 2:
            if scores.shape != outputs.shape:  # it has picked some samples, or some outputs
                return None
            scores = outputs  # without any margin that the loss adds for training
        found = super().classified(scores, labels)
        has_same_labels = found and by_shape and torch.equal(found[1], by_shape[1])
        is_known = calls[0].is_reduced or has_same_labels
        return _without_label(found, settings["ignore_index"]) if is_known else None

    def check(self, outputs: Any, targets: Tree) -> None:
        from dstorm.problem import pytorch_losses

        loss = self._of_logits(outputs)
        outputs = logits_of(outputs)
        if not torch.is_tensor(outputs) or not outputs.ndim:
            return
        if self._is("mse_loss", "MSELoss"):
            _single_tensor(targets, "mse")
        ignored = self.ignored()
        if ignored is not None and outputs.ndim > 1:
            _check_labels(targets, outputs.shape[1], ignored)
        if torch.is_tensor(targets):
            pytorch_losses.check(loss, outputs, targets)


def _without_label(classified: Classified | None, ignored: int) -> Classified | None:
    """The same, with this label made −1, which is no class."""
    if classified is None:
        return None
    scores, labels = classified
    return scores, labels.long().where(labels != ignored, -1)


_KINDS: dict[str, type[Loss]] = {
    "cross_entropy": CrossEntropy,
    "mse": SquaredError,
    "logistic": Logistic,
    "huber": Huber,
    "phase_retrieval": PhaseRetrieval,
    "next_token": NextToken,
}
LOSSES = Family("loss", Loss, _KINDS, extensible=True, of_function=Function)
