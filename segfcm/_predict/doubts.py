"""When a result should not be trusted, and the next thing to try."""

import numpy as np

from segfcm._choose.filters import as_seen
from segfcm._classify.learned import Learned
from segfcm._classify.solving import Labelling
from segfcm._diagnostics import surround
from segfcm._diagnostics.appearance import ALIKE, appearance, distance
from segfcm._diagnostics.classes import MOST_CLASSES
from segfcm._diagnostics.emptiness import has_structure
from segfcm._diagnostics.profile import MOST_MISFIT
from segfcm._diagnostics.scales import measure_scales
from segfcm._diagnostics.units import other_units_warnings
from segfcm._image.image import Image
from segfcm._image.sampling import affordable, sample_indices, values_at
from segfcm._model import FittedModel
from segfcm._predict.reliability import LOW
from segfcm._prepared import Prepared
from segfcm._solver import kmeans
from segfcm._steps.features.multiscale import Multiscale
from segfcm._text import Message

_FEWEST_PIXELS = 1024  # in fewer, none of this can be told
_OVERVIEW_PIXELS = 128 * 128
_USUAL_GAIN = 0.5  # in its logarithm
_LARGE_CLASS, _OFF_CENTER = 0.25, 0.3  # a share of the pixels, and of the gap to the next center
_SURELY_SOMETHING = 80  # a reliability that noise does not reach, but dither or a vast shape may

_EMPTY = (
    "nothing was found: it seems to hold nothing but noise or haze, so the classes mean little; "
    "check the image, or segment it together with images that have objects"
)
_FRAME = Message("a frame or padding may have taken a class; to leave it out, use `mask=auto`")
_UNLIKE_TRAINING = "it is unlike the images that the model was trained on; add scribbles on it too"
_MISFIT = Message(
    "the model's classes do not fit it, as if its exposure were another; "
    "fit the model with `batch=together`, which adapts to each image"
)
_LOW = "its reliability is only {:.0f} of 100, so the labels may well be wrong; {}"
_ADD_STROKES = "look at them, and add scribbles where they are wrong, as with segfcm paint"
_TRY_PRESETS = "see other presets, or draw `scribbles` of the classes, with segfcm paint"


def doubts_about(
    model: FittedModel, read: Image, prepared: Prepared, found: Labelling, reliability: float | None
) -> list[str]:
    """The one warning about this image that says most."""
    is_shared, features = model.own_settings is None, prepared.image
    needs_same_units = is_shared and not model.is_trained  # which finds each image's exposure
    if needs_same_units and (warnings := other_units_warnings(read, model.classes.values)):
        return warnings
    if read.is_table or features.count < _FEWEST_PIXELS or model.classifier.needs_priors:
        return []
    # A named model that was fitted to this image does only what it is told.
    if is_shared or model.notes.preset:
        is_doubtful = (reliability or 0) < _SURELY_SOMETHING
        if is_doubtful and not has_structure(
            as_seen(read.crop(prepared.crop.box), model.intake.gray)
        ):
            return [_EMPTY]
        is_whole = features.count == read.values[0].size
        if is_whole and not model.is_trained and _has_frame(read, found):
            return [_FRAME]
    if is_shared and isinstance(learned := model.classifier, Learned):
        is_marked = "scribbles" in read.layers and read.marks.any()
        if not is_marked and _is_unlike_training(learned.features, read, model.intake.gray):
            return [_UNLIKE_TRAINING]
    elif is_shared and len(found.centers) <= MOST_CLASSES and _misses_centers(features, found):
        return [_MISFIT]
    if reliability is None or reliability >= LOW or not 2 <= len(found.centers) <= MOST_CLASSES:
        return []
    return [
        Message(_LOW.format(reliability // 1, _ADD_STROKES if model.is_trained else _TRY_PRESETS))
    ]


def _is_unlike_training(features: Multiscale, read: Image, gray: bool) -> bool:
    """An image that only lacks a class looks different too, but the other classes explain it."""
    match = features.match
    if not features.appearances or (
        match and match.misfit < MOST_MISFIT and abs(np.log(match.gain)) < _USUAL_GAIN
    ):
        return False
    seen = as_seen(read, gray)
    own = appearance(seen, measure_scales(seen))
    return min(distance(own, other) for other in features.appearances) > ALIKE and has_structure(
        seen
    )


def _misses_centers(features: Image, found: Labelling) -> bool:
    """Whether the pixels of a large class lie far from its center."""
    chosen = sample_indices(features, affordable(4096, features.channels))
    points, ranks = values_at(features.values, chosen), found.ranks.ravel()[chosen]
    for rank, (center, gap) in enumerate(
        zip(found.centers, kmeans.gaps(found.centers), strict=True), 1
    ):
        own = points[:, ranks == rank]
        if (
            own.shape[1] > _LARGE_CLASS * len(chosen)
            and np.linalg.norm(np.median(own, axis=1) - center) > _OFF_CENTER * gap
        ):
            return True
    return False


def _has_frame(read: Image, found: Labelling) -> bool:
    if surround.is_padded(surround.overview(read, affordable(_OVERVIEW_PIXELS, read.channels))[0]):
        return True
    small = surround.overview(Image(found.ranks[None]), _OVERVIEW_PIXELS)[0][0]
    return 2 <= len(found.centers) <= MOST_CLASSES and surround.is_frame(small == small[0, 0, 0])
