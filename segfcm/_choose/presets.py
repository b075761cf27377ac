"""Which preset suits an image: each is tried on a small copy, and one score judges them all."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from statistics import fmean
from types import ModuleType

import numpy as np

from segfcm import _plugins, _presets
from segfcm._choose.corrections import choose_corrections, drifting
from segfcm._choose.judge import Judge, plain_margin, score
from segfcm._choose.trials import Trial, trial
from segfcm._diagnostics.classes import CRISP, MOST_CLASSES, find_classes, has_distinct_classes
from segfcm._diagnostics.emptiness import has_structure
from segfcm._diagnostics.scales import Scales, measure_scales
from segfcm._diagnostics.windows import Windows
from segfcm._image.mosaic import survey
from segfcm._image.sampling import sample_pixels
from segfcm._prepared import Notes, Prepared
from segfcm._settings import PRESETS, Settings
from segfcm._solver.kmeans import Partition
from segfcm._steps.recipe import Recipe, Specimen
from segfcm._steps.step import per_channel_numbers
from segfcm._text import Message, rounded
from segfcm._threads import one_blas_thread, parallel_map

_NOISE_MARGIN, _ROUNDING = 1.5, 0.01  # of the noise's variance, and of the gap
_FEW_UNSURE, _CORRECTED_PIXELS = np.log(0.4), 1 << 16
_WORST_LEAD = -20  # so that no single image of a batch rules a preset out
_FEWEST_PIXELS, _FEWEST_ROWS = 1024, 16  # in less, the measures are too noisy to leave `plain`

Denoised = tuple[Prepared, Prepared]  # without its outliers; and with its noise smoothed too


@one_blas_thread()
def choose_preset(
    images: Iterable[Denoised], settings: Settings, scales: Scales | None = None
) -> tuple[Recipe, Notes]:
    """One preset for all these images: the one that is named, or the best."""
    images = list(images)
    name, classes = settings.preset or "auto", images[0][0].classes
    if name != "auto" or "priors" in images[0][0].image.layers:
        if name in ("auto", "plain"):
            return Recipe(), Notes(preset="plain")
        named_for = [specimen_of(image, classes, scales) for image in images]
        if recipe := _recipe(name, _together(named_for)):
            return recipe, Notes(preset=name)
        warning = f"`preset={name}` is for {_kind(name)}, and cannot work here; plain is used"
        return Recipe(), Notes(warnings=(Message(warning),), preset="plain")
    # These are in the units of the input, or undo what a preset does.
    binding = settings.centers or settings.given(
        "scale", "transform", "bias", "class_spread", "class_size"
    )
    if binding or not 2 <= classes <= MOST_CLASSES:
        return Recipe(), Notes(preset="plain")
    specimens = [specimen_of(image, classes) if _may_gain(image) else None for image in images]
    trials = parallel_map(
        lambda pair: try_presets(*pair), list(zip(images, specimens, strict=True))
    )
    leads = {name: fmean(_lead(name, each) for each in trials) for name in PRESETS}
    # A mean errs less than one score, and so needs less of a margin for safety.
    leads["plain"] -= plain_margin() * (1 - len(images) ** -0.5)
    best = max(leads, key=lambda name: (leads[name], name == "plain"))
    is_better = best != "plain" and not _is_only_shaded(images[0], trials[0])
    if is_better and (recipe := _recipe(best, _together([*filter(None, specimens)]))):
        return recipe, Notes((f"The preset is {best}: it looks like {_kind(best)}.",), (), best)
    return Recipe(), Notes(("The preset is plain, since no other scores better.",), (), "plain")


def _lead(name: str, trials: dict[str, Trial]) -> float:
    """By how much a preset's score beats that of `plain`."""
    if name in trials and "plain" in trials:
        return max(score(trials[name].measures) - score(trials["plain"].measures), _WORST_LEAD)
    return 0 if name == "plain" else _WORST_LEAD


def specimen_of(image: Denoised, classes: int, scales: Scales | None = None) -> Specimen:
    """Noise hides the size of sparse objects, and smoothing it wipes out faint lines."""
    smooth = image[1].image
    if not scales:
        scales = measure_scales(image[0].image)
        if smooth is not image[0].image:
            scales = replace(scales, objects=measure_scales(smooth).objects)
    weights = per_channel_numbers(map(rounded, smooth.unit.min() / smooth.unit))
    return Specimen(scales, smooth.to_input(sample_pixels(smooth, 4096).T).T, classes, weights)


def try_presets(image: Denoised, specimen: Specimen | None) -> dict[str, Trial]:
    """Each candidate on the image's small copy."""
    if not specimen:
        return {}
    cleaned, smooth = image
    judge = Judge(cleaned.image, specimen.scales)
    if judge.picture.count < _FEWEST_PIXELS or min(judge.picture.shape[2:]) < _FEWEST_ROWS:
        return {}
    pictures = {False: judge.picture, True: judge.viewport.averaged(smooth.image)}
    specimen = replace(specimen, scales=specimen.scales.reduced(judge.factor))
    recipes = {name: _recipe(name, specimen) for name in PRESETS}
    candidates = [(name, each) for name, each in recipes.items() if each and each.is_candidate]

    def tried(candidate: tuple[str, Recipe]) -> Trial | None:
        name, recipe = candidate
        return trial(name, recipe, replace(cleaned, image=pictures[recipe.smooths]), judge)

    found = zip(candidates, parallel_map(tried, candidates), strict=True)
    return {name: each for (name, _), each in found if each}


def _may_gain(image: Denoised) -> bool:
    """Whether `plain` leaves something to gain, and has no drift to even out first."""
    classes = find_classes(sample_pixels(image[1].image), image[1].classes)
    if _is_flawless(image, classes) or not has_structure(image[0].image):
        return False
    return not drifting(image[1].image, classes)


def _is_only_shaded(image: Denoised, trials: dict[str, Trial]) -> bool:
    """Whether a correction leaves nothing to gain. That is slow to find out, and so asked last."""
    plain = trials.get("plain")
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


def _together(specimens: Sequence[Specimen]) -> Specimen:
    """One specimen for several images, with their median scales."""
    scales = Scales.median([specimen.scales for specimen in specimens])
    return replace(specimens[0], scales=scales, pixels=np.hstack([s.pixels for s in specimens]))


def _recipe(name: str, specimen: Specimen) -> Recipe | None:
    recipe: Recipe | None = _preset(name).recipe(specimen)
    return recipe


def _preset(name: str) -> ModuleType:
    return _plugins.load(_presets, name)


def _kind(name: str) -> str:
    return str(_preset(name).KIND)
