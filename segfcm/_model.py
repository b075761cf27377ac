"""A fitted model: everything that `predict` needs, as typed and frozen values."""

from dataclasses import dataclass, replace

import numpy as np

from segfcm._image.added_noise import add_noise
from segfcm._image.image import Array, Image
from segfcm._image.working import Crop, crop_to_mask, to_gray, working_copy
from segfcm._settings import Centers, Noise, Scale, Settings
from segfcm._solver.objective import Objective, Stopping, model_name
from segfcm._steps.step import Correction, Filter, Step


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
    """Centers (k, channels) in the input's units. Unless they are `fixed`, they are a start."""

    centers: Array
    fixed: bool

    def __post_init__(self) -> None:
        object.__setattr__(self, "centers", np.array(self.centers, float))
        self.centers.flags.writeable = False

    def __len__(self) -> int:
        return len(self.centers)

    @property
    def channels(self) -> int:
        return self.centers.shape[1]


@dataclass(frozen=True)
class Notes:
    """What the fit has to tell. None of it changes a label."""

    warnings: tuple[str, ...] = ()
    reasons: tuple[str, ...] = ()
    runner_up: int | None = None
    gamma_curve: tuple[tuple[float, float], ...] | None = None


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

    def for_other_images(self) -> "Model":
        """This model without what was fitted to one image alone, and without added noise."""
        steps = tuple(step.for_other_images() for step in self.steps)
        return replace(self, steps=steps, intake=replace(self.intake, noise=()))

    def with_noise(self, settings: Settings) -> "Model":
        """This model on an image to which the settings' noise is added first."""
        intake = replace(self.intake, noise=settings.noise or (), seed=settings.seed)
        return replace(self, intake=intake)

    def as_settings(self) -> Settings:
        """The ordinary settings that give the same labels."""
        return Settings(
            classes=len(self.classes),
            model=model_name(self.objective.kernel, self.objective.penalty),
            scale=self.scale,
            filter=tuple(step for step in self.steps if isinstance(step, Filter)),
            bias=tuple(step for step in self.steps if isinstance(step, Correction)),
            init=Centers.of(self.classes.centers.tolist(), self.classes.fixed),
            restarts=1,
            seed=self.intake.seed,
            noise=self.intake.noise or None,
            gray=self.intake.gray or None,
            **self.objective.used_fields(),
            **vars(self.stopping),
        )

    @classmethod
    def from_settings(cls, settings: Settings, classes: Classes, notes: Notes) -> "Model":
        """The reverse of `as_settings`. Raises KeyError for a setting that is left open."""
        objective = Objective(**settings.given(*vars(Objective())))
        for name in (*objective.used_fields(), "max_iter", "tol", "scale", "filter", "bias"):
            if getattr(settings, name) in (None, "auto", "cv"):
                raise KeyError(name)
        steps, scale = (*settings.filter, *settings.bias), settings.scale  # type: ignore[misc]
        if not scale or scale.kind != "from" or any(step.is_open for step in steps):
            raise KeyError("the numbers of its scale and steps")
        intake = Intake(bool(settings.gray), scale.separates_units, seed=settings.seed)
        stopping = Stopping(**settings.given("max_iter", "tol"))
        return cls(intake, steps, scale, classes, objective, stopping, notes)
