"""When a result should not be trusted, and the next thing to try."""

from segfcm._choose.filters import without_outliers
from segfcm._classify.solving import Labelling
from segfcm._diagnostics import surround
from segfcm._diagnostics.classes import MOST_CLASSES
from segfcm._diagnostics.emptiness import has_structure
from segfcm._diagnostics.units import other_units_warnings
from segfcm._image.image import Image
from segfcm._image.mosaic import survey
from segfcm._image.sampling import affordable
from segfcm._model import FittedModel
from segfcm._predict.reliability import LOW
from segfcm._prepared import Prepared
from segfcm._text import Message

_FEWEST_PIXELS = 1024  # in fewer, none of this can be told
_OVERVIEW_PIXELS = 128 * 128
_SURVEY_PIXELS, _SURVEY_SIDE = 1 << 20, 512
_SURELY_SOMETHING = 80  # a reliability that noise does not reach, but dither or a vast shape may

_EMPTY = (
    "nothing was found: it seems to hold nothing but noise or haze, so the classes mean little; "
    "check the image, or segment it together with images that have objects"
)
_FRAME = Message("a frame or padding may have taken a class; to leave it out, use `mask=auto`")
_LOW = "its reliability is only {:.0f} of 100, so the labels may well be wrong; {}"
_ADD_STROKES = "look at them, and add scribbles where they are wrong"
_TRY_PRESETS = (
    "see other presets with segfcm compare --preset all, or mark the classes with `scribbles`"
)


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
        if is_doubtful and _is_empty(model, read.crop(prepared.crop.box)):
            return [_EMPTY]
        is_whole = features.count == read.values[0].size
        if is_whole and not model.is_trained and _has_frame(read, found):
            return [_FRAME]
    if reliability is None or reliability >= LOW or not 2 <= len(found.centers) <= MOST_CLASSES:
        return []
    return [
        Message(_LOW.format(reliability // 1, _ADD_STROKES if model.is_trained else _TRY_PRESETS))
    ]


def _is_empty(model: FittedModel, read: Image) -> bool:
    blocks = survey(read, affordable(_SURVEY_PIXELS, read.channels), _SURVEY_SIDE)
    return blocks.has_pixels and not has_structure(
        without_outliers(model.intake.apply(blocks)).image
    )


def _has_frame(read: Image, found: Labelling) -> bool:
    if surround.is_padded(surround.overview(read, affordable(_OVERVIEW_PIXELS, read.channels))[0]):
        return True
    small = surround.overview(Image(found.ranks[None]), _OVERVIEW_PIXELS)[0][0]
    return 2 <= len(found.centers) <= MOST_CLASSES and surround.is_frame(small == small[0, 0, 0])
