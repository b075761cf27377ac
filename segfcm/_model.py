"""A fitted model: everything that `predict` needs, as typed and frozen values."""

from dataclasses import dataclass, replace

import numpy as np

from segfcm._image.added_noise import add_noise
from segfcm._image.image import Array, Image
from segfcm._image.working import Crop, crop_to_mask, to_gray, working_copy
from segfcm._learning.step import Learned
from segfcm._settings import Centers, Noise, Rows, Scale, Settings
from segfcm._solver.objective import FIELDS, Objective, Stopping, model_name
from segfcm._solver.shapes import ClassShapes
from segfcm._steps.step import Correction, Filter, Step, Transform
from segfcm._text import Message, rounded


@dataclass(frozen=True)
class Intake:
    """How an image as it was read becomes a working copy. `noise` is added for experiments."""

    gray: bool = False
    separate_units: bool = False
    noise: tuple[Noise, ...] = ()
    seed: int = 0

    def apply(self, image: Image) -> tuple[Image, Crop]:
        image, crop = crop_to_mask(image)
        if self.gray:
            image = to_gray(image)
        if self.noise:
            image = image.with_values(add_noise(image.values, self.noise, self.seed, image.mask))
        return working_copy(image, self.separate_units), crop


@dataclass(frozen=True, eq=False)
class Classes:
    """Centers (k, channels) in the units that the steps leave. Unless `fixed`, they are a start.

    After a transform, `means` are the classes' mean values in the input's units, once known.
    `labels` are the user's own numbers, from scribbles or priors; else the darkest is 1.
    """

    centers: Array
    fixed: bool
    means: Array | None = None
    labels: tuple[int, ...] | None = None
    names: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        for name in ("centers", "means"):
            if (values := getattr(self, name)) is not None:
                object.__setattr__(self, name, frozen := np.array(values, float))
                frozen.flags.writeable = False

    def __len__(self) -> int:
        return len(self.centers)

    @property
    def in_input(self) -> Array:
        """The centers as they are reported."""
        return self.centers if self.means is None else self.means

    @property
    def channels(self) -> int:
        """Those of the input."""
        return self.in_input.shape[1]


@dataclass(frozen=True)
class Notes:
    """What the fit has to tell. None of it changes a label."""

    preset: str | None = None
    warnings: tuple[str, ...] = ()
    reasons: tuple[str, ...] = ()
    runner_up: int | None = None
    gamma_curve: tuple[tuple[float, float], ...] | None = None
    stroke_accuracy: float | None = None


@dataclass(frozen=True, eq=False)
class Model:
    """The steps in their order, the classes, and the objective that the solver minimizes."""

    intake: Intake
    steps: tuple[Step, ...]
    scale: Scale
    classes: Classes
    objective: Objective
    stopping: Stopping
    notes: Notes = Notes()
    needs_priors: bool = False

    @property
    def transforms(self) -> tuple[Transform, ...]:
        return tuple(step for step in self.steps if isinstance(step, Transform))

    @property
    def learned(self) -> Learned | None:
        return next((step for step in self.steps if isinstance(step, Learned)), None)

    def for_other_images(self) -> "Model":
        """This model without what was fitted to one image alone, and without added noise."""
        steps = tuple(step.for_other_images() for step in self.steps)
        return replace(self, steps=steps, intake=replace(self.intake, noise=()))

    def with_noise(self, settings: Settings) -> "Model":
        """This model on an image to which the settings' noise is added first."""
        intake = replace(self.intake, noise=settings.noise or (), seed=settings.seed)
        return replace(self, intake=intake)

    def as_settings(self) -> Settings:
        """The ordinary settings that give the same labels, with the same scribbles or priors."""
        shapes, widths = self.objective.shapes, _widths(self.scale, self.classes)
        spread, size = shapes_as_numbers(shapes, widths, 10) if shapes else (None, None)
        rows = Rows.of(self.classes.centers.tolist()).rows
        return Settings(
            classes=len(self.classes),
            model=model_name(self.objective.kernel, self.objective.penalty),
            scale=None if self.learned else self.scale,
            filter=tuple(step for step in self.steps if isinstance(step, Filter)),
            bias=tuple(step for step in self.steps if isinstance(step, Correction)),
            init=None if self.learned else Centers(rows, self.classes.fixed),
            transform=self.transforms or None,
            class_spread=spread,
            class_size=size,
            restarts=1,
            seed=self.intake.seed,
            noise=self.intake.noise or None,
            gray=self.intake.gray or None,
            names=self.classes.names,
            **self.objective.used_fields(),
            **vars(self.stopping),
        )

    @classmethod
    def from_settings(cls, settings: Settings, classes: Classes, notes: Notes) -> "Model":
        """The reverse of `as_settings`. Raises KeyError for a setting that is left open."""
        objective = Objective(**settings.given(*FIELDS))
        for name in (*objective.used_fields(), "max_iter", "tol", "scale", "filter", "bias"):
            if getattr(settings, name) in (None, "auto", "cv"):
                raise KeyError(name)
        chains = settings.given("filter", "transform", "bias").values()
        steps = tuple(step for chain in chains if chain != "auto" for step in chain)
        scale = settings.scale
        if not scale or scale.kind != "from" or any(step.is_open for step in steps):
            raise KeyError("the numbers of its scale and steps")
        if (spread := settings.class_spread) or settings.class_size:
            if not (isinstance(spread, Rows) and isinstance(size := settings.class_size, Rows)):
                raise KeyError("the numbers of its classes' spreads and sizes")
            shapes = shapes_from_numbers(spread, size, len(classes), _widths(scale, classes))
            objective = replace(objective, shapes=shapes)
        intake = Intake(bool(settings.gray), scale.separates_units, seed=settings.seed)
        stopping = Stopping(**settings.given("max_iter", "tol"))
        return cls(intake, steps, scale, classes, objective, stopping, notes)


def _widths(scale: Scale, classes: Classes) -> Array:
    return np.broadcast_to(np.diff(scale.intervals).ravel(), classes.centers.shape[1])


def shapes_as_numbers(shapes: ClassShapes, widths: Array, digits: int) -> tuple[Rows, Rows]:
    """Spreads and sizes as settings. `widths` are the scaled units in those of the centers.

    A spread is the lower triangle of the covariance's Cholesky factor: in gray, the deviation.
    """
    factors = np.linalg.cholesky(shapes.covariances) * widths[:, None]
    rows = [[rounded(x, digits) for x in f[np.tril_indices(len(widths))]] for f in factors]
    return Rows.of(rows), Rows.of(rounded(size, digits) for size in shapes.sizes)


def shapes_from_numbers(spread: Rows, size: Rows, count: int, widths: Array) -> ClassShapes:
    """The reverse of `shapes_as_numbers`. One deviation for each class serves all its channels."""
    channels, lower = len(widths), np.tril_indices(len(widths))
    sizes, factors = np.ravel(size.rows), np.zeros((count, channels, channels))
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
