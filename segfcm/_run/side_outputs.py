"""Writing the side outputs. A run keeps no image between its steps, so those are made anew."""

from dataclasses import replace

import numpy as np

from segfcm._chain import WorkingImage
from segfcm._image.image import Array, Image, per_channel
from segfcm._io.formats import write
from segfcm._io.source import Output, Source
from segfcm._model import FittedModel, Result
from segfcm._pipeline import Labelled, matched
from segfcm._run.jobs import Job, Request
from segfcm._run.outputs import SIDE_OUTPUTS
from segfcm._run.stamps import foreign, is_free
from segfcm._steps.step import Correction


def write_side_outputs(
    job: Job,
    request: Request,
    source: Source,
    image: Image,
    truth: Array | None,
    labelled: Labelled,
) -> None:
    model, result = labelled
    views = {"unshaded": unshaded_image, "corrected": corrected_image, "field": removed_field}
    for name in request.side_outputs:
        if name in views:
            write(job.beside(name), Output(views[name](model, image), source))
        elif name == "preview":
            from segfcm._pages.drawing import save_picture
            from segfcm._pages.previews import draw_preview

            picture = draw_preview(image, result, truth, source, request.as_numbered)
            save_picture(job.beside(name), picture)
        else:
            _write_memberships(job, request, name, source, result)


def _write_memberships(
    job: Job, request: Request, name: str, source: Source, result: Result
) -> None:
    """0 is a membership, so a map needs NaN for the pixels that have none."""
    maps = result.memberships
    if source.is_map:
        maps = np.where(result.labels == 0, np.float32(np.nan), maps)
    if not SIDE_OUTPUTS[name].for_each_class:
        write(job.beside(name), Output(maps, source, leading=True, has_no_data=True))
        return
    for label, own in zip(result.label_values, maps, strict=True):
        path = job.beside(name, label)
        if not (request.overwrite or is_free(path)):
            raise foreign(path)
        write(path, Output(own[None], source, has_no_data=True))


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
    working = _working_copy(model, image)
    field = np.ones((1,) * 5, np.float32)
    for step in model.steps:
        if isinstance(step, Correction):
            field = step.field(working.image)
        working = working.then([step])
    return _in_place(np.broadcast_to(field, (len(field), *working.image.shape)), working)


def _working_copy(model: FittedModel, image: Image) -> WorkingImage:
    return model.preprocessing.apply(matched(model, image)[0], len(model.classes))


def _in_input_units(working: WorkingImage) -> Array:
    image = working.image
    return _in_place(image.values * per_channel(image.unit) + per_channel(image.origin), working)


def _in_place(values: Array, working: WorkingImage) -> Array:
    mask = working.image.mask
    return working.crop.undone(values if mask is None else values * mask)
