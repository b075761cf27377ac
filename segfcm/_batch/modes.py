"""What several images share: nothing, a batch's reference, or the very centers."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from segfcm._auto.presets import preset_of
from segfcm._auto.warnings import saturation_warnings
from segfcm._batch.following import follow
from segfcm._batch.pooling import fit_pooled
from segfcm._batch.reference import BatchReference, fit_together
from segfcm._fcm.starts import MOST_CLASSES
from segfcm._image.image import Image
from segfcm._model import FittedModel
from segfcm._pipeline import Labelled, predict, segment
from segfcm._settings import Settings
from segfcm._text import Message
from segfcm._threads import Progress

Mode = Literal["together", "separate", "fixed"]
_MERE_PARTS = 0.3  # of the contrast between two classes: less lies within one of them


class Shared(NamedTuple):
    """With no `model`, each image is segmented by itself. With a `reference`, it adapts to each."""

    model: FittedModel | None = None
    reference: BatchReference | None = None

    def label(self, image: Image, settings: Settings, progress: Progress = None) -> Labelled:
        if "corrections" in image.layers:
            from segfcm._scribbles.correcting import corrected_result

            model, result = self.label(image.without_layer("corrections"), settings, progress)
            return model, corrected_result(result, model.classes, image, settings)
        model, result = self._label(image, settings, progress)
        if saturated := saturation_warnings(image, result.preset):
            result = replace(result, warnings=[*saturated, *result.warnings])
        return model, result

    def _label(self, image: Image, settings: Settings, progress: Progress) -> Labelled:
        if not self.model:
            return segment(image, settings, progress)
        model = self.model.with_noise(settings)
        if self.reference:
            return follow(model, self.reference.with_noise(settings), image, progress)
        return predict(model, image, progress)

    @property
    def is_for_pictures(self) -> bool:
        """Whether it labels a volume slice by slice."""
        if self.reference:
            return self.reference.form[0] == 2
        return bool(self.model and self.model.ndim == 2)

    def settings_for(self, asked: Settings) -> Settings:
        """Those that say what is left to fit on an image."""
        if self.reference:
            return self.reference.asked
        return self.model.as_settings() if self.model else asked

    def outgrows(self, earlier: "Shared") -> bool:
        """Whether the `earlier` classes are mere parts of one of these, as in controls."""
        if not (self.model and earlier.model):
            return False
        theirs, ours = (
            np.ptp(model.classes.values, axis=0).max() for model in (earlier.model, self.model)
        )
        return bool(theirs < _MERE_PARTS * ours)


def mode_for(
    asked: Mode | None,
    settings: Settings,
    count: int,
    layers: Collection[str],
    is_kept: bool = False,
) -> Mode:
    """For `count` images with these `layers`. A model that `is_kept` is to serve other images."""
    has_meaning = (  # in every image, as it is
        "priors" in layers or settings.centers or preset_of(settings.preset).has_fixed_classes
    )
    is_few = settings.classes == "auto" or settings.classes <= MOST_CLASSES
    can_adapt = is_few and not has_meaning and "scribbles" not in layers
    if is_kept:
        return "together" if asked == "together" and can_adapt else "fixed"
    if asked == "separate" or count == 1:
        return "separate"
    if asked == "fixed" or "scribbles" in layers:
        return "fixed"
    return "together" if can_adapt and (asked or settings.model == "auto") else "separate"


def share(
    mode: Mode, images: Sequence[Image | None], settings: Settings, progress: Progress = None
) -> Shared:
    """`images` has None for one that cannot be read. Either all have scribbles, or none has."""
    if mode == "separate":
        return Shared()
    if mode == "together":
        return Shared(*fit_together(images, settings, progress) or ())
    first = next(filter(None, images), None)
    if first and "scribbles" in first.layers:
        from segfcm._scribbles.training import train

        training = train(images, settings)
        return Shared(replace(training.for_other_images, messages=training.checked_model.messages))
    if first and len(images) == 1:
        model = segment(first, settings, progress)[0]
    else:
        model = fit_pooled(images, settings, progress)
    model.check_has_classes()
    return Shared(model.for_other_images())


def required(shared: Shared) -> Shared:
    if not shared.model:
        raise ValueError(
            Message(
                "the images are empty or unlike each other, so there is nothing to share; "
                "give images of one kind, or use `batch=fixed`"
            )
        )
    return shared
