"""What a model's steps make of an image, for those who want to see it. A run keeps none of it."""

from dataclasses import replace

import numpy as np

from segfcm._image.image import Array, Image, per_channel
from segfcm._model import FittedModel
from segfcm._predict.matching import matched
from segfcm._prepared import Prepared
from segfcm._steps.step import Correction


def corrected_image(model: FittedModel, image: Image) -> Array:
    """The image after its steps, as float32 in the units of the input or its transform."""
    return _in_input_units(_working_copy(model, image).then(model.steps))


def unshaded_image(model: FittedModel, image: Image) -> Array:
    """The image after its corrections alone. Those that followed a transform are fitted anew."""
    steps = [step for step in model.steps if isinstance(step, Correction)]
    if not all(step.keeps_units for step in model.steps):
        # The first number, a window or a degree, has no unit.
        steps = [replace(s.for_other_images(), **dict.fromkeys(list(s.numbers)[1:])) for s in steps]
    return _in_input_units(_working_copy(model, image).then(steps))


def removed_field(model: FittedModel, image: Image) -> Array:
    """The field of the model's last correction; 1 if there is none."""
    prepared, field = _working_copy(model, image), np.ones((1,) * 5, np.float32)
    for step in model.steps:
        if isinstance(step, Correction):
            field = step.field(prepared.image)
        prepared = prepared.then([step])
    return _in_place(np.broadcast_to(field, (len(field), *prepared.image.shape)), prepared)


def _working_copy(model: FittedModel, image: Image) -> Prepared:
    return model.intake.apply(matched(model, image)[0], len(model.classes))


def _in_input_units(prepared: Prepared) -> Array:
    image = prepared.image
    return _in_place(image.values * per_channel(image.unit) + per_channel(image.origin), prepared)


def _in_place(values: Array, prepared: Prepared) -> Array:
    mask = prepared.image.mask
    return prepared.crop.undone(values if mask is None else values * mask)
