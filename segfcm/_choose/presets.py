"""Which preset suits an image: each is tried on a small copy, and one score judges them all."""

import json
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from statistics import median
from types import ModuleType

import numpy as np

from segfcm import _plugins, _presets
from segfcm._choose.corrections import drifting
from segfcm._diagnostics.classes import CRISP, find_classes, has_distinct_classes
from segfcm._diagnostics.evidence import Evidence
from segfcm._diagnostics.scales import Scales, measure_scales
from segfcm._diagnostics.suitability import Split, SplitMeter, absorption, lightness, tail
from segfcm._diagnostics.windows import Windows
from segfcm._image.reduction import picture_shape, reduced
from segfcm._image.sampling import sample_pixels
from segfcm._prepared import Notes, Prepared
from segfcm._settings import FREEDOMS, PRESETS, Settings
from segfcm._solver.kmeans import Partition
from segfcm._solver.shapes import Freedom
from segfcm._steps.filters.smoothing import Gaussian
from segfcm._steps.recipe import Recipe, Specimen
from segfcm._steps.step import FitContext, Step, per_channel_numbers
from segfcm._steps.transforms.color import Mix
from segfcm._text import Message, rounded

WEIGHTS_FILE = Path(__file__).with_name("preset_weights.json")  # benchmarks/fit_chooser.py makes it
CLEAR_LEAD = 0.75  # the score by which another preset has to beat `plain`
_CLOSE = 0.5  # a second preset whose score is this near is worth a look
_NOISE_MARGIN, _ROUNDING = 1.5, 0.01  # of the noise's variance, and of the gap
_LEAST_TRIAL_PIXELS, _TRIAL_PIXELS = 80 * 80, 160 * 160
_TRIAL_SCALE = 3  # the objects' scale in the small copy: large enough to keep their shape
_TRIAL_BLUR = 0.7  # it stands in for the presets' own
_FEWEST_PIXELS, _FEWEST_ROWS = 1024, 16  # in less, the measures are too noisy to leave `plain`


class TooFewPixels(Exception):
    """A small copy is too small to measure anything on."""


Denoised = tuple[Prepared, Prepared]  # without its outliers; and with its noise smoothed too


def choose_preset(images: Iterable[Denoised], settings: Settings) -> tuple[Recipe, Notes]:
    """One preset for all these images: the one that is named, or the best."""
    images = list(images)
    name, classes = settings.preset or "auto", images[0][0].classes
    if name != "auto" or "priors" in images[0][0].image.layers:
        if name in ("auto", "plain"):
            return Recipe(), Notes(preset="plain")
        if recipe := _recipe(name, _together([specimen_of(image, classes) for image in images])):
            return recipe, Notes(preset=name)
        warning = f"`preset={name}` is for {_kind(name)}, and cannot work here; plain is used"
        return Recipe(), Notes(warnings=(Message(warning),), preset="plain")
    # These are in the units of the input, or undo what a preset does.
    binding = settings.centers or settings.given(
        "scale", "transform", "bias", "class_spread", "class_size"
    )
    if classes != 2 or binding:
        return Recipe(), Notes(preset="plain")
    specimens, trials = [], []
    for image in images:
        specimens.append(specimen_of(image, classes))
        trials.append(try_presets(image, specimens[-1]))
    scores = {
        name: median(
            score(name, each[name], _weights()) if name in each else -np.inf for each in trials
        )
        for name in PRESETS
    }
    scores["plain"] = CLEAR_LEAD
    best, *others = sorted(scores, key=lambda name: -scores[name])
    warnings = [
        Message(
            f"`preset={other}` fits almost as well as {best}; if the result looks wrong, try it"
        )
        for other in others[:1]
        if scores[best] - scores[other] < _CLOSE
    ]
    reason = f"The preset is {best}: it looks like {_kind(best)}."
    if best == "plain":
        reason = "The preset is plain, since no other separates the two classes clearly better."
    recipe = _recipe(best, _together(specimens)) or Recipe()
    return recipe, Notes((reason,), tuple(warnings), best)


def specimen_of(image: Denoised, classes: int) -> Specimen:
    """Noise hides the size of sparse objects, and smoothing it wipes out faint lines."""
    scales, smooth = measure_scales(image[0].image), image[1].image
    if smooth is not image[0].image:
        scales = replace(scales, objects=measure_scales(smooth).objects)
    weights = per_channel_numbers(map(rounded, smooth.unit.min() / smooth.unit))
    return Specimen(scales, smooth.to_input(sample_pixels(smooth, 4096).T).T, classes, weights)


def try_presets(image: Denoised, specimen: Specimen) -> dict[str, Evidence]:
    """The evidence for each preset but `plain` that may suit this working copy.

    There is none if `plain` leaves nothing to gain, or has drift to even out first.
    """
    plain_classes = find_classes(sample_pixels(image[1].image), 2)
    if _is_flawless(image, plain_classes) or drifting(image[1].image, plain_classes):
        return {}
    coarsest = (math.prod(picture_shape(image[1].image)) / _LEAST_TRIAL_PIXELS) ** 0.5
    recipes = {name: _recipe(name, specimen) for name in PRESETS if name != "plain"}

    def copy_for(name: str) -> tuple[bool, int]:
        recipe = recipes[name] or Recipe()
        factor = (recipe.detail or specimen.scales.objects) / _TRIAL_SCALE
        return recipe.smooths, max(1, round(min(factor, coarsest)))

    @cache
    def meter(smooths: bool, factor: int) -> SplitMeter:
        small = reduced(image[1].image if smooths else image[0].image, factor, _TRIAL_PIXELS, 2)
        if small.count < _FEWEST_PIXELS or min(small.shape[2:]) < _FEWEST_ROWS:
            raise TooFewPixels
        return SplitMeter(Gaussian(_TRIAL_BLUR).apply(small))

    @cache
    def split(name: str, smooths: bool, factor: int) -> Split:
        scaled = replace(specimen, scales=specimen.scales.reduced(factor))
        return _split(_recipe(name, scaled) or Recipe(), meter(smooths, factor))

    others: dict[str, Callable[[], float]] = {
        "bias": lambda: 1.0,
        "skew": lambda: abs(specimen.scales.skew),
        "tail": cache(partial(tail, specimen.pixels)),
        "lightness": partial(lightness, specimen.pixels),
        "absorption": cache(partial(absorption, specimen.pixels)),
        # `plain` would level the background too, so what that gains speaks for none of the others.
        "leveled separation": lambda: split("page", *copy_for("page")).separation,
    }
    trials = {}
    for name in filter(recipes.__getitem__, recipes):
        own, plain = (partial(split, each, *copy_for(name)) for each in (name, "plain"))
        trials[name] = Evidence(own, plain, others)
    try:
        return {name: found for name, found in trials.items() if _preset(name).may_suit(found)}
    except TooFewPixels:
        return {}


def _is_flawless(image: Denoised, classes: Partition) -> bool:
    """Whether the classes are distinct and hold only noise, in which no dim objects hide."""
    if classes.overlap >= CRISP and not has_distinct_classes(sample_pixels(image[1].image), 2):
        return False
    noise = Windows.of(image[0].image).noise_sigma() ** 2 * image[0].image.channels
    return classes.variance <= _NOISE_MARGIN * noise + (_ROUNDING * classes.gap) ** 2


def _split(recipe: Recipe, meter: SplitMeter) -> Split:
    steps: list[Step] = [*recipe.transform, *(() if recipe.bias == "auto" else recipe.bias)]
    feature = meter.picture
    for step in [*steps, Mix()]:
        if feature.channels > 1 or step != Mix():
            fitted = step.for_trial().fit(feature, FitContext(2))
            feature = fitted.apply(feature) if fitted else feature
    freedom = Freedom(FREEDOMS[recipe.class_spread], FREEDOMS[recipe.class_size])
    return meter.split(feature, freedom if freedom.spread or freedom.size else None)


def score(name: str, evidence: Evidence, weights: dict[str, dict[str, float]]) -> float:
    """The log odds that a preset is better than `plain`: weights for all, plus its own."""
    if name not in weights:
        return -np.inf
    return sum(w * evidence[term] for group in ("all", name) for term, w in weights[group].items())


@cache
def _weights() -> dict[str, dict[str, float]]:
    return dict(json.loads(WEIGHTS_FILE.read_text()))


def _together(specimens: Sequence[Specimen]) -> Specimen:
    """One specimen for several images, with their median scales."""
    scales = Scales(*map(median, zip(*(vars(s.scales).values() for s in specimens), strict=True)))
    return replace(specimens[0], scales=scales, pixels=np.hstack([s.pixels for s in specimens]))


def _recipe(name: str, specimen: Specimen) -> Recipe | None:
    recipe: Recipe | None = _preset(name).recipe(specimen)
    return recipe


def _preset(name: str) -> ModuleType:
    return _plugins.load(_presets, name)


def _kind(name: str) -> str:
    return str(_preset(name).KIND)
