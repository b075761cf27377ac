"""A fitted model: everything that `predict` needs, as typed and frozen values."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from segfcm._classify.centers import Centers
from segfcm._classify.shape_numbers import shapes_as_numbers
from segfcm._classify.solving import Classifier, penalty_halo
from segfcm._diagnostics.appearance import Appearance
from segfcm._diagnostics.profile import Profile
from segfcm._diagnostics.scales import Scales
from segfcm._image.image import Array, Image
from segfcm._prepared import Intake, Notes
from segfcm._settings import ClassNumbers, GivenCenters, Scale, Settings
from segfcm._solver.objective import Objective, Stopping, model_name
from segfcm._steps.cleanup import MinSize
from segfcm._steps.features.cache import FeatureCache
from segfcm._steps.step import Cleanup, Correction, Filter, Step, Transform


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


@dataclass(frozen=True, eq=False)
class Shared:
    """What the images of a batch share, besides the model of the most typical one.

    Attributes:
        settings: Those with which each image is fitted, with k and the preset filled in.
        asked: The same as the user gave them, for an image that is unlike the others.
        form: The images' rank and channels.
        reliability: That of the typical image.
    """

    settings: Settings
    asked: Settings
    form: tuple[int, int]
    scales: Scales
    appearance: Appearance
    profile: Profile
    reliability: float


@dataclass(frozen=True, eq=False)
class FittedModel:
    """The stages from an image to its labels, in their order.

    Attributes:
        picked_channels: The words of `--channels` with which its images were read.
        own_settings: While it serves only the image that it was fitted on: what repeats that fit.
        shared: If it adapts to each image, what that needs.
    """

    intake: Intake
    steps: tuple[Step, ...]
    classifier: Classifier
    objective: Objective
    stopping: Stopping
    classes: Classes
    cleanup: tuple[Cleanup, ...] = ()
    notes: Notes = Notes()
    picked_channels: tuple[str, ...] = ()
    own_settings: Settings | None = None
    shared: Shared | None = None

    @property
    def is_trained(self) -> bool:
        return not isinstance(self.classifier, Centers)

    def halo(self, image: Image) -> list[int]:
        """How far along z, y and x a pixel's label depends on other pixels."""
        halos = [stage.halo(image) for stage in (*self.steps, self.classifier, *self.cleanup)]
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
            intake=replace(self.intake, noise=()),
            steps=tuple(step.for_other_images() for step in self.steps),
            classifier=self.classifier.for_other_images(),
            own_settings=None,
        )

    def caching(self, cache: FeatureCache) -> "FittedModel":
        """A trained model whose features go through this cache."""
        assert not isinstance(self.classifier, Centers)
        features = replace(self.classifier.features, cache=cache)
        return replace(self, classifier=replace(self.classifier, features=features))

    def with_settings(self, **given: Any) -> "FittedModel":
        """With other `names` or another `min_size`, which need no new fit."""
        model, shared = self, self.shared
        if "names" in given:
            model = replace(model, classes=replace(self.classes, names=given["names"]))
        if "min_size" in given:
            model = replace(model, cleanup=cleanup_for(Settings(min_size=given["min_size"])))
        if shared:
            shared = replace(
                shared,
                settings=replace(shared.settings, **given),
                asked=replace(shared.asked, **given),
            )
        return replace(model, shared=shared)

    def with_noise(self, settings: Settings) -> "FittedModel":
        """This model on an image to which the settings' noise is added first."""
        intake = replace(self.intake, noise=settings.noise or (), seed=settings.seed)
        return replace(self, intake=intake)

    def as_settings(self) -> Settings:
        """The ordinary settings that give the same labels, with the same scribbles or priors."""
        settings = Settings(
            classes=len(self.classes),
            model=model_name(self.objective.kernel, self.objective.penalty),
            filter=tuple(step for step in self.steps if isinstance(step, Filter)),
            transform=tuple(step for step in self.steps if isinstance(step, Transform)) or None,
            bias=tuple(step for step in self.steps if isinstance(step, Correction)),
            restarts=1,
            max_iter=self.stopping.max_iter,
            tol=self.stopping.tol,
            seed=self.intake.seed,
            noise=self.intake.noise or None,
            gray=self.intake.gray or None,
            names=self.classes.names,
            min_size=next((s.pixels for s in self.cleanup if isinstance(s, MinSize)), None),
            **self.objective.used_fields(),
        )
        if not isinstance(self.classifier, Centers):
            context, smoothing = self.classifier.context, self.classifier.smoothing
            features = context.features.name if context else "basic"
            reach = smoothing.reach if smoothing else None
            return replace(settings, features=features, reach=reach)
        centers, scale = self.classifier.centers, self.classifier.scale
        if shapes := self.objective.shapes:
            widths = np.broadcast_to(np.diff(scale).ravel(), centers.shape[1])
            spread, size = shapes_as_numbers(shapes, widths, 10)
            settings = replace(settings, class_spread=spread, class_size=size)
        init = GivenCenters(ClassNumbers.of(centers.tolist()).rows, self.classifier.fixed)
        is_usual = self.classes.own_labels or np.all(
            np.diff(darkest_first(self.classes.values)) > 0
        )
        return replace(
            settings, scale=Scale("from", scale), init=init, order=None if is_usual else "given"
        )


def darkest_first(values: Array) -> Array:
    """The order of classes (k, channels) by the sum of their channels."""
    return np.lexsort((*values.T[::-1], values.sum(axis=1)))


def cleanup_for(settings: Settings) -> tuple[Cleanup, ...]:
    return (MinSize(settings.min_size),) if settings.min_size else ()
