"""When a result should not be trusted, and the next thing to try."""

from segfcm._classify.solving import Labelling
from segfcm._diagnostics import surround
from segfcm._diagnostics.classes import MOST_CLASSES, valley_height
from segfcm._diagnostics.noise import neighbor_likeness
from segfcm._diagnostics.units import other_units_warnings
from segfcm._image.image import Image
from segfcm._image.mosaic import survey
from segfcm._image.sampling import affordable, condensed, sample_pixels
from segfcm._model import FittedModel
from segfcm._prepared import Prepared
from segfcm._solver import kmeans
from segfcm._text import Message

_FEWEST_PIXELS = 1024  # in fewer, none of this can be told
_OVERVIEW_PIXELS = 128 * 128
_SURVEY_PIXELS, _SURVEY_SIDE = 9 * 128 * 128, 128
_LEAST_LIKENESS = 4  # standard errors by which neighbors have to be more alike than chance
_UNIMODAL_HEIGHT = 1.15  # the density between two centers, over that at the lower; a bell has 1.37
_UNIMODAL_SHARE = 0.25  # a smaller class may well be the tail that was asked for

_NOISE = "it seems to hold nothing but noise, so the classes mean little; check the image"
_FRAME = Message("a frame or padding may have taken a class; to leave it out, use `mask=auto`")
_UNIMODAL = Message(
    "its histogram is unimodal, and was cut in two; name its kind with `preset`, "
    "or see them all with segfcm compare --preset all"
)


def doubts_about(
    model: FittedModel, read: Image, prepared: Prepared, found: Labelling
) -> list[str]:
    """Warnings about this image. A named model that was fitted to it does only what it is told."""
    is_shared = model.own_settings is None
    needs_same_units = is_shared and not model.is_trained  # which finds each image's exposure
    if needs_same_units and (warnings := other_units_warnings(read, model.classes.values)):
        return warnings
    if not (is_shared or model.notes.preset) or read.is_table or model.classifier.needs_priors:
        return []
    features = prepared.image
    if features.count < _FEWEST_PIXELS:
        return []
    if _is_noise(model, read.crop(prepared.crop.box)):
        return [_NOISE]
    if model.is_trained:
        return []
    if features.count == read.values[0].size and _has_frame(read, found):
        return [_FRAME]
    return [_UNIMODAL] if _is_unimodal(features, found) else []


def _is_noise(model: FittedModel, read: Image) -> bool:
    blocks = survey(read, affordable(_SURVEY_PIXELS, read.channels), _SURVEY_SIDE)
    if not blocks.has_pixels:
        return False
    seen = model.intake.apply(blocks).image
    return seen.count >= _FEWEST_PIXELS and neighbor_likeness(seen) < _LEAST_LIKENESS


def _has_frame(read: Image, found: Labelling) -> bool:
    if surround.is_padded(surround.overview(read, affordable(_OVERVIEW_PIXELS, read.channels))[0]):
        return True
    small = surround.overview(Image(found.ranks[None]), _OVERVIEW_PIXELS)[0][0]
    return 2 <= len(found.centers) <= MOST_CLASSES and surround.is_frame(small == small[0, 0, 0])


def _is_unimodal(features: Image, found: Labelling) -> bool:
    if len(found.centers) != 2:
        return False
    points, mass = condensed(sample_pixels(features), 2)
    classes = kmeans.refine(points, mass, found.centers, 0)
    is_even = classes.shares.min() > _UNIMODAL_SHARE
    return is_even and valley_height(points, mass, classes) > _UNIMODAL_HEIGHT
