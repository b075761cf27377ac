"""Which preset suits an image: each is tried on a small copy, and one score judges them all."""

import json
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from statistics import median
from types import ModuleType
from typing import NamedTuple

import numpy as np

from segfcm import _plugins, _presets
from segfcm._auto.corrections import drifting
from segfcm._diagnostics.classes import CRISP, find_classes, has_distinct_classes
from segfcm._diagnostics.evidence import Evidence
from segfcm._diagnostics.scales import Scales, measure_scales
from segfcm._diagnostics.suitability import Split, SplitMeter, absorption, lightness, tail
from segfcm._diagnostics.windows import Windows
from segfcm._image.image import Image
from segfcm._image.reduction import picture_shape, reduced
from segfcm._image.sampling import sample_pixels
from segfcm._settings import FREEDOMS, PRESETS, Settings
from segfcm._solver.kmeans import Partition
from segfcm._solver.shapes import Freedom
from segfcm._steps.chain import apply_steps
from segfcm._steps.filters.gaussian import Gaussian
from segfcm._steps.recipe import Recipe, Specimen
from segfcm._steps.step import Step, per_channel_numbers
from segfcm._steps.transforms.mix import Mix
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


class Denoised(NamedTuple):
    """A working copy without its outliers, and the same with its noise smoothed too."""

    cleaned: Image
    smooth: Image


@dataclass(frozen=True)
class PresetChoice:
    name: str | None
    recipe: Recipe
    reasons: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def named_preset(name: str, images: Iterable[Denoised], classes: int) -> PresetChoice:
    """The preset's recipe for these working copies, or `plain` if it cannot work on them."""
    if name == "plain":
        return PresetChoice(name, Recipe())
    if recipe := _recipe(name, _together([specimen_of(image, classes) for image in images])):
        return PresetChoice(name, recipe)
    warning = Message(f"`preset={name}` is for {_kind(name)}, and cannot work here; plain is used")
    return PresetChoice("plain", Recipe(), warnings=(warning,))


def choose_preset(images: Iterable[Denoised], settings: Settings, classes: int) -> PresetChoice:
    """One preset for all these working copies. Only objects and their ground can be judged."""
    # These are in the units of the input, or undo what a preset does.
    binding = settings.centers or settings.given(
        "scale", "transform", "bias", "class_spread", "class_size"
    )
    if classes != 2 or binding:
        return PresetChoice("plain", Recipe())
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
        reason = "The preset is plain, since no other parts the two classes clearly better."
    recipe = _recipe(best, _together(specimens)) or Recipe()
    return PresetChoice(best, recipe, (reason,), tuple(warnings))


def specimen_of(image: Denoised, classes: int) -> Specimen:
    """Noise hides the size of sparse objects, and smoothing it wipes out faint lines."""
    scales, smooth = measure_scales(image.cleaned), image.smooth
    if smooth is not image.cleaned:
        scales = replace(scales, objects=measure_scales(smooth).objects)
    weights = per_channel_numbers(map(rounded, smooth.unit.min() / smooth.unit))
    return Specimen(scales, smooth.to_input(sample_pixels(smooth, 4096).T).T, classes, weights)


def try_presets(image: Denoised, specimen: Specimen) -> dict[str, Evidence]:
    """The evidence for each preset but `plain` that may suit this working copy.

    There is none if `plain` leaves nothing to gain, or has drift to even out first.
    """
    plain_classes = find_classes(sample_pixels(image.smooth), 2)
    if _is_flawless(image, plain_classes) or drifting(image.smooth, plain_classes):
        return {}
    coarsest = (math.prod(picture_shape(image.smooth)) / _LEAST_TRIAL_PIXELS) ** 0.5
    recipes = {name: _recipe(name, specimen) for name in PRESETS if name != "plain"}

    def copy_for(name: str) -> tuple[bool, int]:
        recipe = recipes[name] or Recipe()
        factor = (recipe.detail or specimen.scales.objects) / _TRIAL_SCALE
        return recipe.smooths, max(1, round(min(factor, coarsest)))

    @cache
    def meter(smooths: bool, factor: int) -> SplitMeter:
        small = reduced(image.smooth if smooths else image.cleaned, factor, _TRIAL_PIXELS, 2)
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
        # `plain` would level the ground too, so what that gains speaks for none of the others.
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
    if classes.overlap >= CRISP and not has_distinct_classes(sample_pixels(image.smooth), 2):
        return False
    noise = Windows.of(image.cleaned).noise_sigma() ** 2 * image.cleaned.channels
    return classes.variance <= _NOISE_MARGIN * noise + (_ROUNDING * classes.gap) ** 2


def _split(recipe: Recipe, meter: SplitMeter) -> Split:
    steps: list[Step] = [*recipe.transform, *(() if recipe.bias == "auto" else recipe.bias)]
    feature = apply_steps(meter.picture, [step.for_trial() for step in steps], 2)[0]
    feature = apply_steps(feature, [Mix()] * (feature.channels > 1), 2)[0]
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
