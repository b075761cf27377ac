"""What a model's steps make of an image, for those who want to see it. A run keeps none of it."""

from dataclasses import replace

import numpy as np

from segfcm._image.image import Array, Image, per_channel
from segfcm._image.working import Crop
from segfcm._model import Model
from segfcm._pipeline.core import matched
from segfcm._steps.chain import apply_steps
from segfcm._steps.step import Correction, Filter, Transform


def corrected_image(model: Model, image: Image) -> Array:
    """The image after its steps, as float32 in the units of the input or its transform."""
    return _in_input_units(*_after(model, image, (Filter, Transform, Correction)))


def unshaded_image(model: Model, image: Image) -> Array:
    """The image after its corrections alone. Those that followed a transform are fitted anew."""
    steps = [step for step in model.steps if isinstance(step, Correction)]
    if model.transforms:  # the first number, a window or a degree, has no unit
        steps = [replace(s.for_other_images(), **dict.fromkeys(list(s.numbers)[1:])) for s in steps]
    image, crop = model.intake.apply(matched(model, image))
    return _in_input_units(apply_steps(image, steps, len(model.classes))[0], crop)


def removed_field(model: Model, image: Image) -> Array:
    """The field of the model's last correction, fitted to this image; 1 if there is none."""
    image, crop = _after(model, image, (Filter, Transform))
    field = np.ones((1,) * 5, np.float32)
    for step in model.steps:
        if isinstance(step, Correction):
            field, image = step.field(image), step.apply(image)
    return _in_place_of(np.broadcast_to(field, (len(field), *image.shape)), image, crop)


def _after(model: Model, image: Image, stages: tuple[type, ...]) -> tuple[Image, Crop]:
    image, crop = model.intake.apply(matched(model, image))
    steps = [step for step in model.steps if isinstance(step, stages)]
    return apply_steps(image, steps, len(model.classes))[0], crop


def _in_input_units(image: Image, crop: Crop) -> Array:
    values = image.values * per_channel(image.unit) + per_channel(image.origin)
    return _in_place_of(values, image, crop)


def _in_place_of(values: Array, image: Image, crop: Crop) -> Array:
    return crop.undone(values if image.mask is None else values * image.mask)
