"""Whether an image has shading or an uneven background, and which correction suits it.

A correction has to lower the overlap of the classes, or there is none.
"""

from dataclasses import replace
from itertools import islice

import numpy as np
from numpy.polynomial.legendre import legval3d

from segfcm._auto.reliability import Edges
from segfcm._chain import Preprocessing, WorkingImage
from segfcm._fcm import kmeans
from segfcm._fcm.kmeans import Partition
from segfcm._fcm.starts import MOST_CLASSES, find_classes, has_distinct_classes
from segfcm._image.blocks import survey
from segfcm._image.image import Array, Image
from segfcm._image.pixels import sample_pixels
from segfcm._image.thumbnail import Viewport, fitting_factor
from segfcm._settings import Settings
from segfcm._steps.background import SURVEY_PIXELS, SURVEY_SIDE, Bright, Dark, object_window
from segfcm._steps.drift import Frames, Rows, Slices, row_roughness
from segfcm._steps.shading import Fit, Gain, Offset, ShadingFitter
from segfcm._steps.step import Correction, FitContext

_OUTLINE_PIXELS = 160 * 160  # of the copy in which outlines are sought
_OUTLINE_SIGMA = 2  # pixels: the blur of that copy
_OUTLINE_STEP = 2.2  # times the image's mean step: a border that is so steep is an outline
_ERASED = 0.6  # of a step's height: with less left, a field has erased it
_MOST_ERASED = 0.45  # of all the borders
_HOLLOW = 0.5  # of a field's deviation, by which its middle is darker than each side
_FLAWLESS = 0.002  # an overlap so low that no correction could change a label

# The share of the overlap that a correction may leave. A gain of degree 2 that three classes agree
# on is the usual case. Any other field has to earn more, or it would begin to fit the objects.
_USUAL_GAIN_BAR = 0.89
_OTHER_FIELD_BAR = 0.7
_NEXT_FIELD_BAR = 0.85  # of what the last field has left
_DRIFT_BAR = 0.5  # two numbers for each slice would fit much by chance
_TRIED_LINES = 16  # rows, slices or frames on which a drift is tried
_TRIED_SIDE = 512  # pixels, in the middle of a large image
_ROUGH_ROWS = 1.5  # steps between rows over steps along them, from which on rows are tried
_CLOSE_CALL = 0.5  # blocks can miss a stain, and so this share of the background's unevenness
_MAX_OVERLAP_KEPT = 0.92  # after a degree that leaves more, higher ones are not tried
# Two classes are objects and their background. With more, the background might be a class's shape.
_BACKGROUND_BAR = 0.85
_BACKGROUND_BAR_OF_TWO = 0.99
# Gray classes that overlap by nature stay so, and there a strong gain only must not do harm.
_NATURAL_OVERLAP = 0.1
_STRONG_GAIN = 0.065  # the field's standard deviation
# A field that narrows the gap so far, or varies so much, has taken the picture itself for shading.
_LEAST_GAP_KEPT = 0.3
_MOST_GAIN_RATIO = 5
_ROUNDING = 0.05  # of the gap: classes that a field leaves closer are only rounding
_HIDDEN_GAP = 0.7  # of the gap: up to this, a field may reveal classes that shading hid
_BACKGROUND_SHARE = 0.5  # among more than two classes, the background fills at least this much
_UNEVEN_BACKGROUND = 0.03  # of the gap: a background that varies less moves no border


def choose_corrections(sample: WorkingImage) -> WorkingImage:
    """The sample after the corrections that help it."""
    count = sample.classes
    if sample.image.count < ShadingFitter.FEWEST_PIXELS or not 2 <= count <= MOST_CLASSES:
        return sample
    plain = find_classes(sample_pixels(sample.image), count)
    if plain.overlap < _FLAWLESS:
        return sample
    if drift := drifting(sample.image, plain):
        sample = sample.then([drift])
        sample = sample.with_reason(f"The {drift.name} drift in brightness, and were evened out.")
        plain = find_classes(sample_pixels(sample.image), count)
    return without_shading(sample, plain)


def without_shading(sample: WorkingImage, plain: Partition) -> WorkingImage:
    """The sample less an uneven background or a smooth field, unless that is an object."""
    if not 0 < plain.gap < np.inf:
        return sample
    shading, overlap = best_shading(sample.image, plain)
    bar = _BACKGROUND_BAR_OF_TWO if len(plain.shares) == 2 and not shading else _BACKGROUND_BAR
    corrected = without_background(sample, plain, bar * overlap)
    if corrected and not _erases_outlines(sample.image, corrected.image, plain):
        return corrected
    if shading:
        corrected = sample.then([shading]).with_reason("Smooth shading was removed.")
        return sample if _erases_outlines(sample.image, corrected.image, plain) else corrected
    return sample


def _erases_outlines(before: Image, after: Image, plain: Partition) -> bool:
    """Whether a correction flattens borders that lay on edges. Shading has no outline."""
    view = Viewport(before, min(fitting_factor(before, _OUTLINE_PIXELS), 4), _OUTLINE_PIXELS)
    edges, flattened = (Edges(view.averaged(each), _OUTLINE_SIGMA) for each in (before, after))
    labels = kmeans.nearest(edges.blurred.reshape(before.channels, -1), plain.centers)[0]
    borders = edges.borders(labels.reshape(view.shape))
    steps = edges.steps[borders]
    is_erased = flattened.steps[borders] * flattened.mean_step < _ERASED * steps * edges.mean_step
    return bool(is_erased.any()) and bool(
        is_erased.mean() > _MOST_ERASED and np.median(steps[is_erased]) > _OUTLINE_STEP
    )


def has_drift(read: Image, settings: Settings) -> bool:
    """Whether an image's rows, slices or time points may each need a level of their own."""
    if isinstance(settings.bias, tuple):
        return any(isinstance(step, Frames | Rows | Slices) for step in settings.bias)
    frames, slices = (slice(0, n, -(-n // _TRIED_LINES)) for n in read.shape[:2])
    middle = (slice(max(n - _TRIED_SIDE, 0) // 2, (n + _TRIED_SIDE) // 2) for n in read.shape[2:])
    tried = replace(read, placement=None).crop((frames, slices, *middle))
    if not tried.has_pixels:
        return False
    image = Preprocessing().apply(tried).image
    if read.shape[:2] == (1, 1):
        return has_rough_rows(image)
    count = 2 if settings.classes == "auto" else min(settings.classes, MOST_CLASSES)
    return bool(drifting(image, find_classes(sample_pixels(image), count)))


def has_rough_rows(image: Image) -> bool:
    return row_roughness(image) >= _ROUGH_ROWS


def drifting(image: Image, plain: Partition) -> Correction | None:
    """The correction for time points, slices or rows, if their classes agree only with it."""
    kind = Frames if image.shape[0] > 1 else Slices if image.shape[1] > 1 else Rows
    frames_are_blocks = image.shape[0] > 1 and image.shape[1:] != image.extent
    if frames_are_blocks or (kind is Rows and not has_rough_rows(image)):
        return None
    lines = image.shape[kind.axes - 1]
    count = len(plain.shares)
    box = [slice(0, size) for size in image.shape]
    box[kind.axes - 1] = slice(0, lines, -(-lines // _TRIED_LINES))
    tried = image.crop(tuple(box))
    if not tried.count:
        return None
    evened = kind().fit(tried, FitContext(count)).apply(tried)
    before, after = (find_classes(sample_pixels(each), count) for each in (tried, evened))
    if after.overlap >= _DRIFT_BAR * before.overlap or after.gap < _LEAST_GAP_KEPT * before.gap:
        return None
    return kind().fit(image, FitContext(count))


def best_shading(image: Image, plain: Partition) -> tuple[Correction | None, float]:
    """The best polynomial field, if any earns its place, and the overlap that it leaves."""
    best = None
    least = plain.overlap
    count = len(plain.centers)
    # Far from 0, a gain is an offset under another name.
    positive = np.all(image.to_input(plain.centers) > 0) and not image.origin.any()
    for kind in (Gain, Offset) if positive else (Offset,):
        fitter = ShadingFitter(image, kind.is_gain, count)
        if not fitter.is_promising():
            break
        for degree, fit in islice(enumerate(fitter.fits(), 1), 1, None):
            weak, strong = np.quantile(fit.field, (0.01, 0.99))
            if kind.is_gain and strong > _MOST_GAIN_RATIO * weak:
                break
            corrected = fit.corrected.astype(np.float32)
            if _is_dark_in_the_middle(fit) and not has_distinct_classes(corrected, count):
                break
            found = find_classes(corrected, count)
            gap_kept = found.gap / plain.gap
            bar = _NEXT_FIELD_BAR if best else _first_bar(fit, degree, plain)
            if not best and _reveals_classes(image, corrected, count, gap_kept):
                return kind(degree, fit.shading), found.overlap
            if found.overlap < bar * least and gap_kept >= _LEAST_GAP_KEPT:
                best = kind(degree, fit.shading)
                least = found.overlap
            elif found.overlap > _MAX_OVERLAP_KEPT * least or gap_kept < _LEAST_GAP_KEPT:
                break
    return best, least


def _is_dark_in_the_middle(fit: Fit) -> bool:
    """Light falls off toward the sides, so such a field is more likely a large, dark object."""
    y, x = np.array([(0, 0), (-1, 0), (1, 0), (0, -1), (0, 1)]).T
    middle, *sides = legval3d(0 * y, y, x, fit.shading.coefficients)
    return bool(min(sides) - middle > _HOLLOW * fit.field.std())


def _reveals_classes(image: Image, corrected: Array, count: int, gap_kept: float) -> bool:
    """Whether shading stronger than the classes had hidden them, so that they were bands of it."""
    if not _ROUNDING < gap_kept < _HIDDEN_GAP or not has_distinct_classes(corrected, count):
        return False
    return not has_distinct_classes(sample_pixels(image), count)


def _first_bar(fit: Fit, degree: int, plain: Partition) -> float:
    if not fit.shading.is_gain or degree != 2 or len(plain.shares) < 3:
        return _OTHER_FIELD_BAR
    overlapping = plain.overlap > _NATURAL_OVERLAP and plain.centers.shape[1] == 1
    return 1.0 if overlapping and fit.field.std() > _STRONG_GAIN else _USUAL_GAIN_BAR


def without_background(sample: WorkingImage, plain: Partition, bar: float) -> WorkingImage | None:
    """Less the background behind small objects, if that brings the overlap below `bar`."""
    image = sample.image
    count = len(plain.shares)
    darkest, brightest = np.argsort(plain.centers.sum(axis=1))[[0, -1]]
    dark_objects = plain.shares[brightest] > plain.shares[darkest]
    background = brightest if dark_objects else darkest
    if count > 2 and plain.shares[background] < _BACKGROUND_SHARE:
        return None
    kind = Dark if dark_objects else Bright
    # Blocks settle a clear case. A close one is tried again on the whole image.
    for part in (survey(image, SURVEY_PIXELS, SURVEY_SIDE), image):
        seen = sample_pixels(part)
        on_background = kmeans.nearest(seen, plain.centers)[0] == background
        if not (window := object_window(part, dark_objects)):
            return None
        step = kind(window).fit(image, FitContext(count))
        flattened = step.apply(part)
        corrected = sample_pixels(flattened)
        removed = (corrected - seen)[:, on_background].mean(axis=0)
        if not removed.size:
            return None
        before = plain.overlap if part is image else find_classes(seen, count).overlap
        # Among more classes, a dim one may lie in the background's; then most of that must vary.
        spread = removed.std() if count == 2 else 1.5 * np.median(abs(removed - np.median(removed)))
        unevenness = float(spread) / (_UNEVEN_BACKGROUND * plain.gap)
        if unevenness <= (1 if part is image else _CLOSE_CALL):
            return None
        if find_classes(corrected, count).overlap >= bar * before / plain.overlap:
            return None
        if unevenness > 1:
            break
    sample = sample.after(step, flattened) if part is image else sample.then([step])
    return sample.with_reason(f"An uneven background behind {step.name} objects was removed.")
