"""Which preset suits an image: each is tried on a small copy, and one score judges them all."""

import json
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, cached_property
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import numpy as np

from segfcm._auto.corrections import choose_corrections, drifting, without_shading
from segfcm._auto.filters import with_blur
from segfcm._auto.preconditions import UNMET, Measures
from segfcm._auto.presets import BY_NAME, PLAIN, ImageSummary, Preset, Recipe, preset_of
from segfcm._auto.reliability import (
    Edges,
    agreement,
    differing_share,
    explained,
    smoothed_labels,
    unsure_share,
)
from segfcm._chain import Messages, WorkingImage
from segfcm._fcm.kmeans import Partition
from segfcm._fcm.shapes import Freedom, fit_shapes, nearest_class
from segfcm._fcm.starts import (
    CRISP,
    MOST_CLASSES,
    find_classes,
    find_weighted_classes,
    has_distinct_classes,
    is_unimodal,
)
from segfcm._image.blocks import survey
from segfcm._image.image import Array, Box, Image, per_channel
from segfcm._image.local import gaussian_kernels, weighted_mean
from segfcm._image.pixels import (
    Windows,
    affordable,
    channel_quantiles,
    condensed,
    sample_indices,
    sample_pixels,
    values_at,
    without_tails,
)
from segfcm._image.thumbnail import Scales, Viewport, fitting_factor, has_structure, measure_scales
from segfcm._image.tiles import boxes
from segfcm._settings import FREEDOMS, Settings
from segfcm._steps.step import per_channel_numbers
from segfcm._steps.texture import OCTAVES, Grid, Texture, TextureBank
from segfcm._text import Message, rounded
from segfcm._threads import one_blas_thread, parallel_map, python_map

WEIGHTS_FILE = Path(__file__).with_name("preset_weights.json")  # benchmarks/fit_chooser.py makes it
_PIXELS = 176 * 176  # of the small copy
_SAMPLE = 6000  # pixels of it, at which labels are compared
_MOST_REDUCTION = 3  # or half the objects' scale; a larger image is seen in blocks
_EDGE_SIGMA = 1.2  # in the small copy's pixels: the blur under which edges are measured
_LEVEL_SIGMA = 0.6  # the same for the brightness
_FINE_SIGMA = 1.5  # the same for the features of texture
_WIDE_SIGMA = 4  # the same for what any smooth labels explain
_STRETCH = 1.3  # of those pixels, where that saves cutting blocks, which hide the shading
_KNEE = 0.03  # of the range: edges are measured in the logarithm, so dim objects count too
_DIM = 0.1  # of white: darker pixels have little color
_FLOOR = 0.02  # under each share whose logarithm is taken


_TEXTURE_SIGMA = 4  # in the small copy; the search for the best one is left to the fit


_CLOSE_CALL = 4  # points of the score, by which other parts of an image may change a lead
_TIE = 2  # points of the score
DIFFERING = 0.1  # of the pixels: two presets that tie are worth a warning if more differ
_NOISE_MARGIN = 1.5  # times the noise's variance: the most that flawless classes have
_ROUNDING = 0.01  # of the gap: a spread that rounding alone may cause
_FEW_UNSURE = np.log(0.4)  # with more unsure pixels, no correction leaves a flawless image
_CORRECTED_PIXELS = 1 << 16  # on which that correction is tried
_FEWEST_PIXELS = 1024  # in fewer, the measures are too noisy to leave `plain`
_FEWEST_ROWS = 16  # the same

Denoised = tuple[
    WorkingImage, WorkingImage
]  # without its outliers; and with its noise smoothed too


def _reduction(image: Image, scales: Scales) -> int:
    most = max(_MOST_REDUCTION, round(scales.objects / 2))
    return min(fitting_factor(image, affordable(_PIXELS, image.channels)), most)


class PresetScorer:
    """It sees a small copy of one working copy, and labels on that."""

    def __init__(self, image: Image, scales: Scales) -> None:
        budget = affordable(_PIXELS, image.channels)
        self.factor = _reduction(image, scales)
        if image.values[0].size <= _STRETCH * budget * self.factor**2:
            budget = round(_STRETCH * budget)
        self.viewport = Viewport(image, self.factor, budget, 2)
        self.picture = self.viewport.averaged(image)
        self.sampled = sample_indices(self.picture, _SAMPLE)

    @cached_property
    def textures(self) -> tuple[TextureBank, list[tuple[Grid, Array]]]:
        return TextureBank.of(self.picture)

    def measures(self, labels: Array, unsure: float, preset: Preset) -> Measures:
        """Of labels from 0 on the small copy, and their `unsure_share`.

        Any smooth labels explain some of what is widely blurred, so those measures discount it.
        """
        own, smoothed = (each.ravel()[self.sampled] for each in (labels, smoothed_labels(labels)))
        shares = {name: explained(features, own) for name, features in self._features.items()}
        found = {
            "borders on edges": self._edges.correlation(labels),
            "smooth borders": agreement(own, smoothed),
            "unsure pixels": np.log(_FLOOR + unsure),
            "color explained": shares.pop("color"),
            **{f"{name} explained": np.log(_FLOOR + share) for name, share in shares.items()},
            "is plain": preset is PLAIN,
        }
        return found | {"precondition": preset.precondition(labels, found)}

    @cached_property
    def _edges(self) -> Edges:
        low, high = channel_quantiles(self.picture)
        zero = per_channel(self.picture.from_input(low))
        slope = per_channel(self.picture.unit / (_KNEE * (high - low)))
        logs = np.log1p(np.maximum(self.picture.values - zero, 0) * slope)
        inside = self.picture.mask
        return Edges(
            self.picture.with_values(logs if inside is None else logs * inside), _EDGE_SIGMA
        )

    @cached_property
    def _features(self) -> dict[str, Array]:
        """Groups of features (n, pixels) at the sampled pixels."""

        def of_bank(sigma: float) -> Array:
            frames = [grid.to_pixels(grid.blurred(x, sigma)) for grid, x in self.textures[1]]
            return values_at(np.stack(frames, axis=1), self.sampled)

        picture = self.picture
        fine = of_bank(_FINE_SIGMA)
        wide = of_bank(_WIDE_SIGMA)
        kernels = gaussian_kernels(_LEVEL_SIGMA, picture.relative_spacing)
        gray = weighted_mean(picture.values.mean(axis=0, keepdims=True), picture.mask, kernels)
        light = np.maximum(values_at(picture.values, self.sampled), 0)
        logs = np.log(light / (np.quantile(light, 0.99) + 1e-9) + _DIM)
        return {
            "color": logs - logs.mean(axis=0),
            "all features": fine / (fine.std(axis=1, keepdims=True) + 1e-3),
            "brightness": values_at(gray, self.sampled),
            "blurred texture": wide[: 3 * OCTAVES],
            "blurred color": wide[3 * OCTAVES : -2],
        }


def score(measures: Measures) -> float:
    """Only differences on one image mean something: they estimate points of Dice."""
    return float(sum(weight * measures[name] for name, weight in _weights().items()))


def plain_margin() -> float:
    """What `plain` scores for being the safest choice."""
    return _weights()["is plain"]


@cache
def _weights() -> dict[str, float]:
    return dict(json.loads(WEIGHTS_FILE.read_text()))


class PresetTrial(NamedTuple):
    """A preset's `labels` at the sampled pixels, their measures, and whether `plain` corrected."""

    labels: Array
    measures: Measures
    is_corrected: bool


def trial(
    preset: Preset, recipe: Recipe, small: WorkingImage, scorer: PresetScorer
) -> PresetTrial | None:
    """None if the preset finds too few classes."""
    features = _features(recipe, small, scorer)
    count = small.classes
    seen = values_at(features.values, scorer.sampled)
    points, mass = condensed(without_tails(seen), count)
    if len(mass) < count:
        return None
    centers = find_weighted_classes(points, mass, count).centers
    shapes = None
    is_rare = recipe.rare_objects and count == 2 and is_unimodal(points, mass, centers)
    freedom = Freedom(FREEDOMS[recipe.class_spread], 1 if is_rare else FREEDOMS[recipe.class_size])
    if freedom.spread or freedom.size:
        centers, shapes = fit_shapes(points, mass, centers, freedom, search=True, move=True)
    labels = nearest_class(features.flat, centers, shapes).reshape(features.shape)
    if len(np.unique(labels.ravel()[scorer.sampled])) < count:
        return None
    unsure = unsure_share(sample_pixels(features, 24_000), centers, shapes)
    is_corrected = preset is PLAIN and features is not small.image
    return PresetTrial(
        labels.ravel()[scorer.sampled], scorer.measures(labels, unsure, preset), is_corrected
    )


def _features(recipe: Recipe, small: WorkingImage, scorer: PresetScorer) -> Image:
    if recipe.transform == (Texture(),):  # the scorer has its features already
        bank, frames = scorer.textures
        step = Texture(_TEXTURE_SIGMA).fitted(bank, frames, small.classes)
        return small.image.in_new_units(np.stack([step.of_features(*each) for each in frames], 1))
    small = with_blur(small, recipe.blur).then(recipe.transform)
    if recipe.bias == "auto":
        return without_shading(small, find_classes(sample_pixels(small.image), small.classes)).image
    return small.then(step.for_trial() for step in recipe.bias).image


@one_blas_thread()
def choose_preset(
    images: Sequence[Denoised], settings: Settings, scales: Scales | None = None
) -> tuple[Recipe, Messages]:
    """One preset for all these images: the one that is named, or the best."""
    preset = preset_of(settings.preset)
    classes = images[0][0].classes
    plain = Messages(preset=PLAIN.name)
    if preset is not PLAIN:
        summaries = [summary_of(image, classes, scales) for image in images]
        if recipe := preset.recipe(_together(summaries, settings)):
            return recipe, Messages(preset=preset.name)
        warning = (
            f"`preset={preset.name}` is for {preset.kind}, and cannot work here; plain is used"
        )
        return Recipe(), replace(plain, warnings=(Message(warning),))
    # These are in the units of the input, or undo what a preset does.
    binding = settings.given("scale", "transform", "bias", "class_spread", "class_size")
    is_bound = binding or settings.centers or "priors" in images[0][0].image.layers
    if settings.named_preset or is_bound or not 2 <= classes <= MOST_CLASSES:
        return Recipe(), plain
    tried, trials = _tried(images, classes)
    leads = _leads(trials, len(images))
    best, second = sorted(leads, key=leads.__getitem__, reverse=True)[:2]
    if len(images) == 1 and leads[best] - leads[second] < _CLOSE_CALL:
        # The small copy shows only a part of a large image, so other parts are heard too.
        others = parallel_map(
            lambda half: try_presets(half, tried[0]), _halves(images[0], tried[0])
        )
        leads = _leads([*trials, *filter(None, others)], 1)
        best, second = sorted(leads, key=leads.__getitem__, reverse=True)[:2]
    if best is not PLAIN and _is_only_shaded(images[0], trials[0]):
        return Recipe(), plain
    if len(images) == 1 and leads[best] - leads[second] < _TIE and _differ(trials[0], best, second):
        plain = replace(plain, rival=second.name)
    if best is not PLAIN and (recipe := best.recipe(_together([*filter(None, tried)], settings))):
        reason = f"The preset is {best.name}: it looks like {best.kind}."
        return recipe, replace(plain, reasons=(reason,), preset=best.name)
    return Recipe(), plain


def _tried(
    images: Sequence[Denoised], classes: int
) -> tuple[list[ImageSummary | None], list[dict[Preset, PresetTrial]]]:
    """For each image, its summary and its trials, if a preset may gain anything on it."""

    def of_one(at: int) -> tuple[ImageSummary | None, dict[str, PresetTrial]]:
        summary = summary_of(images[at], classes) if _may_gain(images[at]) else None
        return summary, {each.name: own for each, own in try_presets(images[at], summary).items()}

    found = list(python_map(of_one, range(len(images))))
    trials = [{BY_NAME[name]: own for name, own in each.items()} for _, each in found]
    return [summary for summary, _ in found], trials


def _leads(trials: Sequence[dict[Preset, PresetTrial]], images: int) -> dict[Preset, float]:
    """An image that has only one of the classes fails a preset's precondition, as a full dish does.

    So such images have no say, if a third of the others meet the precondition.
    """
    leads = {}
    for preset in BY_NAME.values():
        each = [_lead(preset, own) for own in trials]
        met = [lead for lead in each if lead > UNMET / 2]
        can_abstain = images > 1 and preset.told_apart_by == "grain" and 3 * len(met) >= len(each)
        leads[preset] = fmean(met if can_abstain else each)
    # A mean over images errs less than one score, and so needs less of a margin for safety.
    leads[PLAIN] -= plain_margin() * (1 - images**-0.5)
    return leads


def _halves(image: Denoised, summary: ImageSummary | None) -> list[Denoised]:
    """The two halves of an image, if its small copy shows less than half of it."""
    whole = image[0].image
    if not summary or 2 * _PIXELS * _reduction(whole, summary.scales) ** 2 > whole.count:
        return []
    axis = 0 if whole.shape[0] > 1 else int(np.argmax(whole.shape))
    sides = [-(-size // 2) if at == axis else size for at, size in enumerate(whole.shape)]

    def part(working: WorkingImage, box: Box) -> WorkingImage:
        half = working.image.crop(box)
        return replace(working, image=half.with_values(np.ascontiguousarray(half.values)))

    halves = [(part(image[0], box), part(image[1], box)) for box in boxes(whole.shape, sides)]
    return [half for half in halves if half[0].image.count >= _FEWEST_PIXELS]


def _differ(trials: dict[Preset, PresetTrial], first: Preset, second: Preset) -> bool:
    if not (first in trials and second in trials):
        return False
    return differing_share(trials[first].labels, trials[second].labels) > DIFFERING / 2


def _lead(preset: Preset, trials: dict[Preset, PresetTrial]) -> float:
    """By how much a preset's score beats that of `plain`. No one image of a batch rules it out."""
    if preset in trials and PLAIN in trials:
        return max(score(trials[preset].measures) - score(trials[PLAIN].measures), UNMET)
    return 0 if preset is PLAIN else UNMET


def summary_of(image: Denoised, classes: int, scales: Scales | None = None) -> ImageSummary:
    """Noise hides the size of sparse objects, and smoothing it wipes out faint lines."""
    smooth = image[1].image
    if not scales:
        scales = measure_scales(image[0].image)
        if smooth is not image[0].image:
            scales = replace(scales, objects=measure_scales(smooth).objects)
    weights = per_channel_numbers(map(rounded, smooth.unit.min() / smooth.unit))
    pixels = smooth.to_input(sample_pixels(smooth, 4096).T).T
    return ImageSummary(scales, pixels, classes, weights, image[0].impulse_share, smooth.ndim == 3)


def try_presets(image: Denoised, summary: ImageSummary | None) -> dict[Preset, PresetTrial]:
    """Each candidate on the image's small copy."""
    if not summary:
        return {}
    cleaned, smooth = image
    scorer = PresetScorer(cleaned.image, summary.scales)
    if scorer.picture.count < _FEWEST_PIXELS or min(scorer.picture.shape[2:]) < _FEWEST_ROWS:
        return {}
    pictures = {False: scorer.picture, True: scorer.viewport.averaged(smooth.image)}
    small = replace(summary, scales=summary.scales.reduced(scorer.factor))

    def tried(preset: Preset) -> PresetTrial | None:
        if not ((recipe := preset.recipe(small)) and recipe.is_candidate):
            return None
        return trial(preset, recipe, replace(cleaned, image=pictures[recipe.smooths]), scorer)

    # Threads would only wait for each other, since the arrays are small.
    return {preset: found for preset in BY_NAME.values() if (found := tried(preset))}


def _may_gain(image: Denoised) -> bool:
    """Whether `plain` leaves something to gain, and has no drift to even out first."""
    classes = find_classes(sample_pixels(image[1].image), image[1].classes)
    if _is_flawless(image, classes) or not has_structure(image[0].image):
        return False
    return not drifting(image[1].image, classes)


def _is_only_shaded(image: Denoised, trials: dict[Preset, PresetTrial]) -> bool:
    """Whether a correction leaves nothing to gain. That is slow to find out, and so asked last."""
    plain = trials.get(PLAIN)
    if not plain or not plain.is_corrected or plain.measures["unsure pixels"] > _FEW_UNSURE:
        return False
    part = replace(image[1], image=survey(image[1].image, _CORRECTED_PIXELS, 256))
    corrected = choose_corrections(part)
    classes = find_classes(sample_pixels(corrected.image), corrected.classes)
    return corrected.steps != part.steps and _is_flawless((image[0], corrected), classes)


def _is_flawless(image: Denoised, classes: Partition) -> bool:
    """Whether the classes are distinct and hold only noise, in which no dim objects hide."""
    seen = sample_pixels(image[1].image)
    if classes.overlap >= CRISP and not has_distinct_classes(seen, len(classes.shares)):
        return False
    noise = Windows.of(image[0].image).noise_sigma() ** 2 * image[0].image.channels
    return classes.variance <= _NOISE_MARGIN * noise + (_ROUNDING * classes.gap) ** 2


def _together(summaries: Sequence[ImageSummary], settings: Settings) -> ImageSummary:
    """One summary for several images, with their median scales."""
    scales = Scales.median([summary.scales for summary in summaries]).for_size(settings.diameter)
    return replace(summaries[0], scales=scales, pixels=np.hstack([s.pixels for s in summaries]))
