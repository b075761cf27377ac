"""A volume that is labelled slice by slice, by a model of pictures."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from segfcm._image.image import Array, Box, Image
from segfcm._image.tiles import boxes
from segfcm._image.working import NothingInside
from segfcm._model import FittedModel
from segfcm._result import Result
from segfcm._threads import Progress

Labelled = tuple[FittedModel, Result]


def by_slices(label: Callable[[Image], Labelled], image: Image, progress: Progress) -> Labelled:
    """The settings and warnings are those of the most doubtful slice. Memberships are made anew."""
    every = list(boxes(image.shape, (1, 1, *image.shape[2:])))

    def labelled() -> Iterator[tuple[Box, Labelled]]:
        for box in every:
            if (part := replace(image.crop(box), rank=2)).has_pixels:
                yield box, label(part)

    labels, counts, worst = np.zeros(image.shape, np.uint16), np.zeros(1, int), None
    for done, (box, (model, result)) in enumerate(labelled(), 1):
        labels[box], counts = result.labels, counts + result.counts
        if not worst or _doubt(result) > _doubt(worst[1]):
            worst = model, result
        if progress:
            progress(done, len(every))
    if not worst:
        raise NothingInside("no pixel is both inside the mask and a number; check both")
    model, result = worst

    def memberships() -> Array:
        whole = np.zeros((len(model.classes), *image.shape), np.float32)
        for box, (_, found) in labelled():
            whole[:, *box] = found.memberships
        return whole

    return model, replace(
        result,
        labels=labels.astype(result.labels.dtype),
        counts=counts.tolist(),
        reasons=[
            *result.reasons,
            "The model is for pictures, so each slice was labelled by itself.",
        ],
        _memberships=memberships,
    )


def _doubt(result: Result) -> tuple[bool, float]:
    return bool(result.warnings), -(result.reliability or 0)
