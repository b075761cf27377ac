"""Which preset suits an image: each is tried on a small copy, and one score judges them all."""

import json
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from statistics import median

import numpy as np

from segfcm import _plugins, _presets
from segfcm._diagnostics.scales import Scales, measure_scales
from segfcm._diagnostics.suitability import Split, SplitMeter
from segfcm._image.image import Image
from segfcm._image.reduction import as_planes, reduced
from segfcm._image.sampling import sample_pixels
from segfcm._settings import FREEDOMS, PRESETS, Settings
from segfcm._solver.shapes import Freedom
from segfcm._steps.chain import apply_steps
from segfcm._steps.filters.gaussian import Gaussian
from segfcm._steps.recipe import Recipe, Specimen
from segfcm._steps.step import Step
from segfcm._steps.transforms.mix import Mix
from segfcm._text import Message

WEIGHTS_FILE = Path(__file__).with_name("preset_weights.json")  # benchmarks/fit_chooser.py makes it
CLEAR_LEAD = 0.5  # the score by which another preset has to beat `plain`
_CLOSE, _UNLIKE = 0.5, 0.1  # a second this near, with so many other labels, is worth a look
_LEAST_TRIAL_PIXELS, _TRIAL_PIXELS = 80 * 80, 160 * 160
_TRIAL_SCALE = 3  # the objects' scale in the small copy: large enough to keep their shape
_TRIAL_BLUR = 0.7  # it stands in for the filters
_FEWEST_PIXELS, _FEWEST_ROWS = 1024, 16  # in less, the measures are too noisy to leave `plain`

Evidence = dict[str, float]  # what a preset makes of a small copy, beside what `plain` makes of it


@dataclass(frozen=True)
class PresetChoice:
    name: str | None
    recipe: Recipe
    reasons: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def named_preset(name: str, images: Iterable[Image], classes: int) -> PresetChoice:
    """The preset's recipe for these working copies, or `plain` if it cannot work on them."""
    if name == "plain":
        return PresetChoice(name, Recipe())
    if recipe := _recipe(name, _together([specimen_of(image, classes) for image in images])):
        return PresetChoice(name, recipe)
    warning = Message(f"`preset={name}` is for {_kind(name)}, and cannot work here; plain is used")
    return PresetChoice("plain", Recipe(), warnings=(warning,))


def choose_preset(images: Iterable[Image], settings: Settings, classes: int) -> PresetChoice:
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
        name: float(np.mean([score(name, each[name], _weights()) for each in trials]))
        for name in trials[0]
        if all(name in each for each in trials)
    }
    scores["plain"] = CLEAR_LEAD
    best, *others = sorted(scores, key=lambda name: -scores[name])
    warnings = [
        Message(f"`preset={other}` fits almost as well as {best}, with other labels; try it too")
        for other in others[:1]
        if scores[best] - scores[other] < _CLOSE
    ]
    reason = f"The preset is {best}: it looks like {_kind(best)}."
    if best == "plain":
        reason = "The preset is plain, since no other parts the two classes clearly better."
    recipe = _recipe(best, _together(specimens)) or Recipe()
    return PresetChoice(best, recipe, (reason,), tuple(warnings))


def specimen_of(image: Image, classes: int) -> Specimen:
    pixels = image.to_input(sample_pixels(image, 4096).T).T
    return Specimen(measure_scales(image), pixels, classes)


def try_presets(image: Image, specimen: Specimen) -> dict[str, Evidence]:
    """The evidence for each preset but `plain` that can work on this working copy."""
    picture, by_factor = as_planes(image), defaultdict[int, list[str]](list)
    coarsest = (picture.shape[2] * picture.shape[3] / _LEAST_TRIAL_PIXELS) ** 0.5
    for name in PRESETS:
        if name != "plain" and (recipe := _recipe(name, specimen)):
            factor = (recipe.detail or specimen.scales.objects) / _TRIAL_SCALE
            by_factor[max(1, round(min(factor, coarsest)))].append(name)
    trials = {}
    for factor, names in by_factor.items():
        small = reduced(picture, factor, _TRIAL_PIXELS)
        if small.count >= _FEWEST_PIXELS and min(small.shape[2:]) >= _FEWEST_ROWS:
            small = Gaussian(_TRIAL_BLUR).apply(small)
            scaled = replace(specimen, scales=specimen.scales.reduced(factor))
            meter = SplitMeter(small)
            plain, *splits = (_split(name, small, scaled, meter) for name in ("plain", *names))
            for name, split in zip(names, splits, strict=True):
                trials[name] = _evidence(split, plain, specimen) | meter.appearance
    return trials


def _split(name: str, small: Image, specimen: Specimen, meter: SplitMeter) -> Split:
    recipe = _recipe(name, specimen) or Recipe()
    steps: list[Step] = [*recipe.transform, *(() if recipe.bias == "auto" else recipe.bias)]
    feature = apply_steps(small, [step.for_trial() for step in steps], 2)[0]
    feature = apply_steps(feature, [Mix()] * (feature.channels > 1), 2)[0]
    return meter.split(feature, Freedom(FREEDOMS[recipe.class_spread], FREEDOMS[recipe.class_size]))


def _evidence(own: Split, plain: Split, specimen: Specimen) -> dict[str, float]:
    found = {f"{k} gain": v - vars(plain)[k] for k, v in vars(own).items() if k != "labels"}
    found |= {f"plain {k}": v for k, v in vars(plain).items() if k != "labels"}
    found |= {k: v for k, v in vars(own).items() if k != "labels"}
    found |= {"bias": 1.0, "disagreement": _disagreement(own, plain) ** 0.5}
    return found | {"skew": abs(specimen.scales.skew)}


def score(name: str, evidence: dict[str, float], weights: dict[str, dict[str, float]]) -> float:
    """The log odds that a preset is better than `plain`: weights for all, plus its own."""
    if name not in weights:
        return -np.inf
    return sum(w * evidence[term] for group in ("all", name) for term, w in weights[group].items())


def _disagreement(one: Split, other: Split) -> float:
    """The share of the pixels that two splits label differently, however they are numbered."""
    different = float(np.mean(one.labels != other.labels))
    return min(different, 1 - different)


@cache
def _weights() -> dict[str, dict[str, float]]:
    return dict(json.loads(WEIGHTS_FILE.read_text()))


def _together(specimens: Sequence[Specimen]) -> Specimen:
    """One specimen for several images, with their median scales."""
    scales = Scales(*map(median, zip(*(vars(s.scales).values() for s in specimens), strict=True)))
    return Specimen(scales, np.hstack([s.pixels for s in specimens]), specimens[0].classes)


def _recipe(name: str, specimen: Specimen) -> Recipe | None:
    recipe: Recipe | None = _plugins.load(_presets, name).recipe(specimen)
    return recipe


def _kind(name: str) -> str:
    return str(_plugins.load(_presets, name).KIND)
