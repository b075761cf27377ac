"""When a result should not be trusted, and the next thing to try."""

from dataclasses import dataclass

import numpy as np

from segfcm._auto.filters import as_seen
from segfcm._auto.mask import is_frame, is_padded
from segfcm._auto.preset_choice import DIFFERING
from segfcm._auto.presets import preset_of
from segfcm._auto.reliability import LOW, border_contrast, differing_share, off_center
from segfcm._chain import WorkingImage
from segfcm._fcm.labelling import Centers, Labelling
from segfcm._fcm.starts import MOST_CLASSES
from segfcm._image.image import Array, Image
from segfcm._image.pixels import affordable, sample_indices, sample_pixels, values_at
from segfcm._image.thumbnail import has_structure, overview
from segfcm._model import FittedModel, Result
from segfcm._text import Message

_FEWEST_PIXELS = 1024  # in fewer, none of this can be told
_OVERVIEW_PIXELS = 128 * 128
OFF_CENTER = 0.2  # of the gap: with more, a model's centers are not those of an image
_ON_EDGES = 2.4  # times the mean step; the borders in split noise have up to 2
_COMPARED = 1 << 16  # pixels of two presets' labels
_SENSOR_TOPS = [2**bits - 1 for bits in (8, 10, 12, 14, 16)]
_MUCH_SATURATED = 0.2  # of the pixels
_DRAWN_VALUES = 16  # an image with no more is a drawing or a mask
_ALL = 0.999  # of the pixels
_SURELY_SOMETHING = 80  # a reliability that noise does not reach, but dither or a vast shape may

EMPTY = (
    "nothing was found: it seems to hold nothing but noise or haze; "
    "check the image, or segment it together with images that have objects"
)
CONTRADICTED = Message(
    "some objects clearly stand out from their background, but the labels do not follow them; "
    "look at the labels, and try more `classes`"
)
_FRAME = Message("a frame or padding may have taken a class; to leave it out, use `mask=auto`")
_UNLIKE_TRAINING = "it is unlike the images that the model was trained on; add scribbles on it too"
_MISFIT = Message(
    "the model's classes do not fit it, as if its exposure were another; "
    "fit the model with `batch=together`, which adapts to each image"
)
_LOW = "its reliability is only {:.0f} of 100, so the labels may well be wrong; {}"
WITH_PAINT = ", with segfcm paint"
_ADD_STROKES = f"look at them, and add scribbles where they are wrong{WITH_PAINT}"
_TRY_PRESETS = f"see other presets, or draw `scribbles` of the classes{WITH_PAINT}"


_TOP_QUANTILE = 0.999  # stands for the brightest pixels, without the hot ones
_FAR_SPANS = 2  # a pixel farther than this many spans of the centers from all of them is far
_UNIT_RATIO = 16  # 8 bits against 12: the least that two common units differ by
_OVERSHOOT = 1.5  # noise and ringing take float values beyond their nominal range


def warnings_for_own_fit(
    model: FittedModel,
    read: Image,
    working: WorkingImage,
    found: Labelling,
    reliability: float | None,
) -> list[str]:
    """The one that says most. A named model does only what it is told, and gets few."""
    if not _can_tell(model, working):
        return []
    if model.messages.preset and (
        said := _empty_or_framed(model, read, working, found, reliability)
    ):
        return [said]
    return _low_reliability(model, reliability)


def warnings_for_prediction(
    model: FittedModel,
    read: Image,
    working: WorkingImage,
    found: Labelling,
    reliability: float | None,
) -> list[str]:
    """The same where the model comes from other images. A trained one finds each exposure."""
    if not model.is_trained and (warnings := other_units_warnings(read, model.classes.values)):
        return warnings
    if not _can_tell(model, working):
        return []
    if said := _empty_or_framed(model, read, working, found, reliability):
        return [said]
    if not isinstance(model.classifier, Centers):
        is_marked = "scribbles" in read.layers and read.marks.any()
        if not is_marked and model.classifier.is_unlike_training(read, model.preprocessing.gray):
            return [_UNLIKE_TRAINING]
    elif len(found.centers) <= MOST_CLASSES:
        chosen = sample_indices(working.image, affordable(4096, working.image.channels))
        points = values_at(working.image.values, chosen)
        classes = found.ranks.ravel()[chosen] - 1
        if off_center(points, classes, found.centers) > OFF_CENTER:
            return [_MISFIT]
    return _low_reliability(model, reliability)


def warnings_in_a_batch(
    model: FittedModel,
    read: Image,
    working: WorkingImage,
    found: Labelling,
    reliability: float | None,
) -> list[str]:
    """The same where the classes are those of its batch, so that to have only one is a result."""
    if max(found.totals.counts) > _ALL * sum(found.totals.counts):
        return []
    return warnings_for_own_fit(model, read, working, found, reliability)


def _can_tell(model: FittedModel, working: WorkingImage) -> bool:
    is_small = working.image.is_table or working.image.count < _FEWEST_PIXELS
    return not (is_small or model.classifier.needs_priors)


def is_empty(
    model: FittedModel,
    read: Image,
    working: WorkingImage,
    found: Labelling,
    reliability: float | None,
) -> bool:
    """Whether an image holds nothing but noise and haze, and its borders lie on no edges."""
    is_sure = working.shows_objects or (reliability or 0) >= _SURELY_SOMETHING
    if is_sure or not _can_tell(model, working):
        return False
    if (border_contrast(working, found) or 0) >= _ON_EDGES:
        return False
    return not has_structure(as_seen(read.crop(working.crop.box), model.preprocessing.gray))


def _empty_or_framed(
    model: FittedModel,
    read: Image,
    working: WorkingImage,
    found: Labelling,
    reliability: float | None,
) -> str | None:
    if is_empty(model, read, working, found, reliability):
        return EMPTY
    if model.is_trained:
        return None
    return next(iter(frame_warnings(read, found.ranks, found.totals.counts)), None)


def frame_warnings(read: Image, ranks: Array, counts: list[int]) -> list[str]:
    is_whole = sum(counts) == read.values[0].size and not read.placement
    return [_FRAME] if is_whole and _has_frame(read, ranks, len(counts)) else []


def rival_warnings(chosen: Result, rival: Result) -> list[str]:
    """If a preset that scored nearly as well gives other labels."""
    stride = 1 + chosen.labels.size // _COMPARED
    ours, theirs = (result.labels.ravel()[::stride] for result in (chosen, rival))
    if not ours.any() or differing_share(ours[ours > 0], theirs[ours > 0]) <= DIFFERING:
        return []
    shares = ", ".join(f"{share:.1f}%" for share in rival.shares)
    said = (
        f"`preset={rival.preset}` suits it about as well as {chosen.preset}, which was used, and "
        f"gives shares of about {shares}; look at both, and name the right one"
    )
    return [Message(said)]


def saturation_warnings(read: Image, preset: str | None) -> list[str]:
    """If much of an image lies in areas at the top of a sensor's range.

    Glass and paper are often white, and so is part of a drawing, and nothing is lost there.
    """
    if read.values.dtype.kind != "u" or read.is_table or read.values[0].size < _FEWEST_PIXELS:
        return []
    stride = 1 + int((read.values[0].size / _OVERVIEW_PIXELS) ** 0.5)
    seen = read.values[..., :-1:stride, :-1:stride]
    top = int(seen.max(initial=0))
    if top not in _SENSOR_TOPS or preset_of(preset).has_light_background:
        return []
    beside = read.values[..., 1::stride, :-1:stride]
    below = read.values[..., :-1:stride, 1::stride]
    is_saturated = np.all((seen == top) & (beside == top) & (below == top), axis=0)
    inside = None if read.mask is None else read.mask[..., :-1:stride, :-1:stride]
    share = np.mean(is_saturated if inside is None or not inside.any() else is_saturated[inside])
    is_drawing = 1 < len(np.unique(seen)) <= _DRAWN_VALUES
    if share < _MUCH_SATURATED or is_drawing:
        return []
    return [
        f"{share:.0%} of it is saturated, at {top}, so nothing can be told apart there; "
        "unless that is its background, take it again with less exposure"
    ]


def _low_reliability(model: FittedModel, reliability: float | None) -> list[str]:
    if reliability is None or reliability >= LOW or not 2 <= len(model.classes) <= MOST_CLASSES:
        return []
    way = _ADD_STROKES if model.is_trained else _TRY_PRESETS
    return [Message(_LOW.format(reliability // 1, way))]


def _has_frame(read: Image, ranks: Array, classes: int) -> bool:
    if is_padded(overview(read, affordable(_OVERVIEW_PIXELS, read.channels))[0]):
        return True
    small = overview(Image(ranks[None]), _OVERVIEW_PIXELS)[0][0]
    return 2 <= classes <= MOST_CLASSES and is_frame(small == small[0, 0, 0])


@dataclass(frozen=True)
class ValueRange:
    """The size of an image's large values, and a name for the units that they suggest."""

    top: float
    units: str


def value_range(image: Image) -> ValueRange:
    """Of an image as it was read."""
    seen = _finite_sample(image)
    top = float(np.quantile(np.abs(seen), _TOP_QUANTILE)) if seen.size else 0.0
    if image.values.dtype.kind in "iu" and image.values.itemsize <= 2:
        return ValueRange(top, f"{8 * image.values.itemsize}-bit")
    return ValueRange(top, _units_up_to(top))


def mixed_units_warnings(ranges: list[ValueRange]) -> list[str]:
    """A warning if images that are to share their classes seem to be in different units."""
    ranges = [found for found in ranges if found.top] or ranges
    low = min(ranges, key=lambda r: r.top)
    high = max(ranges, key=lambda r: r.top)
    if low.units == high.units or high.top <= _UNIT_RATIO * low.top:
        return []
    return [
        f"the images seem to mix units: some reach {low.top:.4g} ({low.units}) and some "
        f"{high.top:.4g} ({high.units}), so the classes will separate the images and not their "
        "contents; convert them to one kind"
    ]


def other_units_warnings(image: Image, centers: Array) -> list[str]:
    """A warning if an image as it was read seems not to be in the units of the centers."""
    seen = _finite_sample(image)
    own = value_range(image)
    seen = seen[:, seen.any(axis=0)]  # 0 is the same in all units
    if not seen.size:
        return []
    low = centers.min(axis=0)[:, None]
    high = centers.max(axis=0)[:, None]
    beyond = np.hypot.reduce(np.abs(seen - np.clip(seen, low, high)), axis=0)  # squares overflow
    far = np.median(beyond) > _FAR_SPANS * np.hypot.reduce((high - low).ravel())
    top = float(np.abs(centers).max())
    theirs = _units_up_to(top)
    # A dark image may just lack the bright classes, unless its very type cannot hold them.
    squeezed = own.top * _UNIT_RATIO < top and (own.units != theirs or own.top < low.max() / 2)
    if not (far or squeezed):
        return []
    cause = "its values are scaled or shifted against those that the model was fitted on"
    if own.units != theirs:
        cause = f"it seems to be {own.units}, and the model {theirs}"
    return [
        f"its values reach {own.top:.4g}, but the centers lie between {centers.min():.4g} and "
        f"{centers.max():.4g}: {cause}; convert it to the model's units, or fit another model"
    ]


def _units_up_to(top: float) -> str:
    return "0-1" if top <= _OVERSHOOT else "8-bit" if top <= _OVERSHOOT * 255 else "16-bit"


def _finite_sample(image: Image) -> Array:
    seen = sample_pixels(image, 4096).astype(float)
    return seen[:, np.isfinite(seen).all(axis=0)]
