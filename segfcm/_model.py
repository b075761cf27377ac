"""A fitted model, and the result that it gives for an image, as typed and frozen values."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np

from segfcm._chain import Messages, Preprocessing
from segfcm._fcm.labelling import Centers, penalty_halo
from segfcm._fcm.objective import NEIGHBORS, Objective, Stopping, model_name
from segfcm._fcm.shapes import ClassShapes
from segfcm._image.image import Array, Image
from segfcm._settings import ClassNumbers, GivenCenters, Scale, Settings
from segfcm._steps.cleanup import MinSize
from segfcm._steps.step import Cleanup, Correction, Filter, Step, Transform
from segfcm._text import Message, rounded


@dataclass(frozen=True, eq=False)
class Classes:
    """The classes as the user sees them.

    Attributes:
        values: (k, channels) in the input's units: the centers, or after a transform the medians.
        own_labels: The user's numbers, from scribbles or priors. Without them, the darkest is 1.
    """

    values: Array
    own_labels: tuple[int, ...] | None = None
    names: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        values = np.array(self.values, float)
        values.flags.writeable = False
        object.__setattr__(self, "values", values)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def labels(self) -> list[int]:
        return list(self.own_labels or range(1, len(self) + 1))

    @property
    def channels(self) -> int:
        return self.values.shape[1]

    def numbered(self, ranks: Array) -> Array:
        """From 1 to k, to the labels."""
        labels = self.labels
        if labels[-1] == len(labels):
            return ranks
        return np.array([0, *labels], np.min_scalar_type(labels[-1]))[ranks]


class Trained(Protocol):
    """A classifier that scribbles have trained, as the rest of the package sees it."""

    fixed: bool
    needs_priors: bool

    @property
    def centers(self) -> Array: ...

    @property
    def ndim(self) -> int: ...

    @property
    def settings(self) -> dict[str, Any]: ...

    def fitted_to(self, image: Image) -> Self: ...

    def for_other_images(self) -> Self: ...

    def halo(self, image: Image) -> list[int]: ...

    def apply(self, image: Image) -> Image: ...

    def is_unlike_training(self, read: Image, gray: bool) -> bool: ...


@dataclass(frozen=True, eq=False)
class FittedModel:
    """The stages from an image to its labels, in their order.

    Attributes:
        picked_channels: The words of `--channels` with which its images were read.
    """

    preprocessing: Preprocessing
    steps: tuple[Step, ...]
    classifier: Centers | Trained
    objective: Objective
    stopping: Stopping
    classes: Classes
    cleanup: tuple[Cleanup, ...] = ()
    messages: Messages = Messages()
    picked_channels: tuple[str, ...] = ()

    @property
    def is_trained(self) -> bool:
        return not isinstance(self.classifier, Centers)

    @property
    def is_local(self) -> bool:
        """Whether it has nothing that is fitted to one whole image, such as a field."""
        return not (self.is_trained or any(step.is_open or step.is_global for step in self.steps))

    @property
    def borders(self) -> tuple[Cleanup, ...]:
        return tuple(step for step in self.cleanup if not isinstance(step, MinSize))

    @property
    def ndim(self) -> int | None:
        """Whether it is for tables (1), pictures (2) or volumes (3); None if it serves them all."""
        if not isinstance(self.classifier, Centers):
            return self.classifier.ndim
        if self.objective.penalty == "none":
            return None
        return next(ndim for ndim, sizes in NEIGHBORS.items() if self.objective.neighbors in sizes)

    def halo(self, image: Image) -> list[int]:
        """How far along z, y and x a pixel's label depends on other pixels."""
        halos = [stage.halo(image) for stage in (*self.steps, self.classifier)]
        return list(np.sum([*halos, self.late_halo(image)], axis=0).tolist())

    def late_halo(self, image: Image) -> list[int]:
        """The part of that which the solver and the cleanup need."""
        halos = [step.halo(image) for step in self.cleanup]
        return list(np.sum([*halos, penalty_halo(self.objective, image)], axis=0).tolist())

    def check_has_classes(self) -> None:
        """A model of one class is a fair answer for one image, but of no use for other pixels."""
        if len(self.classes) < 2:
            raise ValueError(
                "the pixels sampled for the fit are all equal; check the input and the mask"
            )

    def for_other_images(self) -> "FittedModel":
        """This model without what was fitted to one image alone, and without added noise."""
        return replace(
            self,
            preprocessing=replace(self.preprocessing, noise=()),
            steps=tuple(step.for_other_images() for step in self.steps),
            classifier=self.classifier.for_other_images(),
        )

    def ordered(self, order: Array) -> "FittedModel":
        """A model of centers, with the class `order[0]` first."""
        assert isinstance(self.classifier, Centers)
        shapes = self.objective.shapes
        return replace(
            self,
            classifier=replace(self.classifier, centers=self.classifier.centers[order]),
            objective=replace(self.objective, shapes=shapes and shapes.ordered(order)),
            classes=replace(self.classes, values=self.classes.values[order]),
        )

    def with_settings(self, settings: Settings) -> "FittedModel":
        """With their `names` and `min_size`, which need no new fit."""
        cleanup = self.cleanup
        if settings.min_size is not None:
            cleanup = (
                (*self.borders, MinSize(settings.min_size)) if settings.min_size else self.borders
            )
        names = settings.names[: len(self.classes)] if settings.names else self.classes.names
        return replace(self, classes=replace(self.classes, names=names), cleanup=cleanup)

    def with_noise(self, settings: Settings) -> "FittedModel":
        """This model on an image to which the settings' noise is added first."""
        preprocessing = replace(self.preprocessing, noise=settings.noise or (), seed=settings.seed)
        return replace(self, preprocessing=preprocessing)

    def as_settings(self) -> Settings:
        """The ordinary settings that give the same labels, with the same scribbles or priors."""
        settings = Settings(
            classes=len(self.classes),
            model=model_name(self.objective.kernel, self.objective.penalty),
            filter=tuple(step for step in self.steps if isinstance(step, Filter)),
            transform=tuple(step for step in self.steps if isinstance(step, Transform)) or None,
            bias=tuple(step for step in self.steps if isinstance(step, Correction)),
            borders=self.borders or None,
            restarts=1,
            max_iter=self.stopping.max_iter,
            tol=self.stopping.tol,
            seed=self.preprocessing.seed,
            noise=self.preprocessing.noise or None,
            gray=self.preprocessing.gray or None,
            names=self.classes.names,
            min_size=next((s.pixels for s in self.cleanup if isinstance(s, MinSize)), None),
            **self.objective.used_fields(),
        )
        if not isinstance(self.classifier, Centers):
            return replace(settings, **self.classifier.settings)
        centers = self.classifier.centers
        scale = self.classifier.scale
        if shapes := self.objective.shapes:
            widths = np.broadcast_to(np.diff(scale).ravel(), centers.shape[1])
            spread, size = shapes_as_numbers(shapes, widths, 10)
            settings = replace(settings, class_spread=spread, class_size=size)
        init = GivenCenters(ClassNumbers.of(centers.tolist()).rows, self.classifier.fixed)
        # After a transform, another class may be the darkest in another image.
        is_sorted = np.all(np.diff(darkest_first(self.classes.values)) > 0)
        is_usual = self.classes.own_labels or (is_sorted and not settings.transform)
        return replace(
            settings, scale=Scale("from", scale), init=init, order=None if is_usual else "given"
        )


def darkest_first(values: Array) -> Array:
    """The order of classes (k, channels) by the sum of their channels."""
    return np.lexsort((*values.T[::-1], values.sum(axis=1)))


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """A segmentation. Results are made by this package, not by its callers.

    Attributes:
        labels: The input's spatial shape. 1 to k, darkest in the input first; 0 where left out.
            With scribbles or priors, the numbers are theirs.
        label_values: The label of each class, in the order of `centers` and `counts`.
        names: Their names, if any were given.
        centers: (k, channels), in the input's units.
        counts: The number of pixels with each label.
        iterations: How many the solver ran.
        converged: Whether it stopped because no membership moved by the tolerance.
        objective: Its final value, in scaled units.
        settings: Every setting as resolved. Given back as keywords, they repeat the labels.
        warnings: What the caller should know, as sentences.
        reliability: From 0 to 100; below 50 the labels may well be wrong. None above 256 classes.
        preset: The one that was named or chosen; None for a named model without one.
        reasons: A sentence for each automatic choice.
        stroke_accuracy: With scribbles, the percent that is right on strokes left out in turn.
        runner_up: The second choice of k, if k was chosen from the data.
        gamma_curve: Pairs of γ and the validation error, if `gamma="cv"`.
    """

    labels: np.ndarray = field(repr=False)
    label_values: list[int]
    names: list[str] | None
    centers: np.ndarray
    counts: list[int]
    iterations: int
    converged: bool
    objective: float
    settings: dict[str, Any]
    warnings: list[str]
    reliability: float | None
    preset: str | None
    reasons: list[str]
    stroke_accuracy: float | None
    runner_up: int | None
    gamma_curve: list[tuple[float, float]] | None = field(repr=False)
    _memberships: Callable[[], np.ndarray] = field(repr=False)

    @property
    def shares(self) -> list[float]:
        """Each class's percent of the labelled pixels."""
        return [100 * count / sum(self.counts) for count in self.counts]

    @cached_property
    def memberships(self) -> np.ndarray:
        """(k, *shape), float32. They sum to 1 wherever the label is not 0."""
        return self._memberships()

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"memberships": self.memberships, "_memberships": None}


def ranks_of(result: Result) -> np.ndarray:
    """Its labels, renumbered from 1 to k."""
    labels = result.label_values
    if labels[-1] == len(labels):
        return result.labels
    table = np.zeros(labels[-1] + 1, np.min_scalar_type(len(labels)))
    table[labels] = range(1, len(labels) + 1)
    return table[result.labels]


def shapes_as_numbers(
    shapes: ClassShapes, widths: Array, digits: int
) -> tuple[ClassNumbers, ClassNumbers]:
    """Spreads and sizes as settings. `widths` are the scaled units in those of the centers.

    A spread is the lower triangle of the covariance's Cholesky factor: in gray, the deviation.
    """
    factors = np.linalg.cholesky(shapes.covariances) * widths[:, None]
    rows = [[rounded(x, digits) for x in f[np.tril_indices(len(widths))]] for f in factors]
    return ClassNumbers.of(rows), ClassNumbers.of(rounded(size, digits) for size in shapes.sizes)


def shapes_from_numbers(
    spread: ClassNumbers, size: ClassNumbers, count: int, widths: Array
) -> ClassShapes:
    """The reverse of `shapes_as_numbers`. One deviation for each class serves all its channels."""
    channels = len(widths)
    lower = np.tril_indices(len(widths))
    sizes = np.ravel(size.rows)
    factors = np.zeros((count, channels, channels))
    if spread.size == count:
        factors += np.reshape(spread.rows, (count, 1, 1)) * np.eye(channels)
    elif spread.size == count * len(lower[0]):
        factors[:, lower[0], lower[1]] = np.reshape(spread.rows, (count, -1))
    for name, numbers in (("class_spread", factors.diagonal(0, 1, 2)), ("class_size", sizes)):
        if len(numbers) != count or numbers.min() <= 0:
            raise ValueError(
                Message(f"`{name}` must have a number above 0 for each of {count} classes")
            )
    factors /= widths[:, None]
    return ClassShapes(factors @ factors.swapaxes(1, 2), sizes)
