"""Grids of settings, and how each one does on one image."""

import itertools
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from segfcm._auto.filters import without_outliers
from segfcm._auto.objective import has_unlike_units
from segfcm._auto.plan import prepare
from segfcm._auto.preset_choice import PresetScorer, score
from segfcm._auto.presets import preset_of
from segfcm._auto.reliability import unsure_share
from segfcm._chain import Preprocessing
from segfcm._fcm import kmeans
from segfcm._fcm.objective import KERNELS, NEIGHBORS, NUMBERS, PENALTIES
from segfcm._image.image import Array, Image
from segfcm._image.pixels import sample_indices, sample_pixels, values_at
from segfcm._image.thumbnail import measure_scales
from segfcm._measure import scoring
from segfcm._model import FittedModel
from segfcm._pipeline import adapt, segment
from segfcm._run import executor
from segfcm._settings import DECLARATIONS, MODELS, STARTS, Settings, parse
from segfcm._text import SettingsError, flag, with_flags
from segfcm._threads import thread_limit, usable_cores

_MOST = 5000
_BLANK = 99.9  # percent in one class; the score takes such labels for perfectly smooth and sure


_WORST = 1e9  # for centers that coincide; JSON has no infinity


def combinations(given: dict[str, Any], ndim: int) -> list[Settings]:
    """Each value may be a comma-separated list, or `all`.

    Presets run with `auto` unless models are named. Otherwise, with no model or `all`, a model is
    tried with each kernel and penalty that it can have. A model passes over a listed setting that
    it has no use for, as long as another model uses it.
    """
    lists = {name: _values(name, value, ndim) for name, value in given.items() if value is not None}
    if "preset" in lists and "model" not in lists:
        lists["model"] = ["auto"]
    every_model = "model" not in lists or given.get("model") == "all"
    models = [parse("model", model) for model in lists.pop("model", MODELS)]
    for name, values in lists.items():
        lists[name] = [parse(name, value) for value in values]
    found: dict[Settings, None] = {}
    for model in models:
        own = lists | {"model": [model]}
        if model != "auto":
            for name, letter, choices in (("kernel", "k", KERNELS), ("penalty", "p", PENALTIES)):
                fitting = choices[1:] if letter in model else choices[:1]
                if name in lists:
                    own[name] = [value for value in lists[name] if value in fitting]
                    if not own[name] and not every_model:
                        own[name] = lists[name] if len(models) == 1 else [None]
                elif every_model and letter in model:
                    own[name] = list(fitting)
        for choice in itertools.product(*own.values()):
            found[_settings(dict(zip(own, choice, strict=True)), len(models) == 1)] = None
            if len(found) > _MOST:
                raise SettingsError(f"the lists make more than {_MOST} combinations; shorten them")
    for name in ("kernel", "penalty", "gamma"):
        if name in lists and not any(getattr(settings, name) in lists[name] for settings in found):
            raise SettingsError(f"none of the models uses this {flag(name)}; add a model that does")
    return list(found)


def _values(name: str, value: Any, ndim: int) -> list[Any]:
    if not isinstance(value, str):
        return [value]
    if value == "all":
        choices = NEIGHBORS[ndim] if name == "neighbors" else DECLARATIONS[name].choices
        if not choices:
            raise SettingsError(f"{flag(name)} has no fixed choices; list the values, as in 1.5,2")
        return [choice for choice in choices if (name, choice) != ("preset", "auto")]
    parts = [part.strip() for part in value.split(",")]
    return [value] if name == "init" and not set(parts) <= set(STARTS) else parts


def _settings(chosen: dict[str, Any], strict: bool) -> Settings:
    """Drop what this combination has no use for, so that it is not run twice."""
    model = chosen["model"]
    unused = []
    if (model in ("mfcm", "kmfcm") and not strict) or chosen.get("penalty") == "none":
        unused += ["gamma", "neighbors"]
    kernel = chosen.get("kernel") or ("linear" if model in ("mfcm", "pmfcm") else "rbf")
    owners = {"kernel": kernel, "weight": chosen.get("weight") or "l2"}
    unused += [name for name, (owner, kinds) in NUMBERS.items() if owners[owner] not in kinds]
    return Settings.checked(**{name: v for name, v in chosen.items() if name not in unused})


@dataclass
class Combination:
    """One combination over its seeds. `view` is what `look` kept of the first seed's labels."""

    settings: Settings
    error: str | None = None
    view: Array | None = None
    resolved: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    measures: dict[str, float] = field(default_factory=dict)
    is_blank: bool = False


def compare(
    image: Image,
    truth: Array | None,
    grid: Sequence[Settings],
    repeats: int,
    look: Callable[[Array], Array],
    progress: Callable[[int, int], None],
) -> list[Combination]:
    """Try each combination, and rank them.

    Where k is left open, all get the one that `segment` takes: for a named preset, if there is one.
    """
    first = grid[0]
    open_k = [s for s in grid if s.classes == "auto" and not s.centers]
    if open_k:
        leading = next((s for s in open_k if preset_of(s.preset).classes), open_k[0])
        with thread_limit(first.threads):
            count = prepare(image, leading)[0].classes
        grid = [replace(s, classes=count) if s in open_k else s for s in grid]
    # Small images run side by side; a large one keeps the cores busy by itself.
    workers = (first.threads or usable_cores()) if image.values[0].size <= 1 << 20 else 1
    grid = [replace(settings, threads=1) if workers > 1 else settings for settings in grid]
    trials = []
    with thread_limit(first.threads):
        scorer = _scorer_of(image, first)
    with executor.threads(workers) as pool:
        for future in pool.finished(
            lambda s: _attempt(image, truth, scorer, s, repeats, look), grid
        ):
            trials.append(future.result())
            progress(len(trials), len(grid))
    if all(trial.error for trial in trials):
        raise ValueError(trials[0].error)
    return sorted(trials, key=_rank)


def _scorer_of(image: Image, settings: Settings) -> PresetScorer:
    """One for all the combinations, on the image as `auto` sees it."""
    preprocessing = Preprocessing(
        separate_units=has_unlike_units(image), noise=settings.noise or (), seed=settings.seed
    )
    cleaned = without_outliers(preprocessing.apply(image))
    return PresetScorer(cleaned.image, measure_scales(cleaned.image))


def _score(scorer: PresetScorer, model: FittedModel, features: Image, ranks: Array) -> float:
    """The score by which `auto` chooses, here of a whole run."""
    labels = np.maximum(scorer.viewport.picked(ranks[None])[0], 1) - 1
    centers = features.from_input(model.classifier.centers)
    unsure = unsure_share(sample_pixels(features), centers, model.objective.shapes)
    return score(scorer.measures(labels, unsure, preset_of(model.messages.preset)))


def _attempt(
    image: Image,
    truth: Array | None,
    scorer: PresetScorer,
    settings: Settings,
    repeats: int,
    look: Callable[[Array], Array],
) -> Combination:
    """Means over the seeds. A combination that cannot work becomes a row with its `error`."""
    trial = Combination(settings)
    runs = []
    for seed in range(settings.seed, settings.seed + repeats):
        began = time.perf_counter()
        try:
            with thread_limit(settings.threads):
                model, result = segment(image, replace(settings, seed=seed))
                seconds = time.perf_counter() - began
                working = adapt(model, image)[1]
        except ValueError as error:
            return Combination(settings, with_flags(error))
        measures = {"seconds": seconds, "iterations": result.iterations}
        if truth is not None:
            found = scoring.score(result.labels, truth, result.labels)
            measures |= {"sa": found.sa, "dice": float(np.mean(found.dice))}
        memberships = result.memberships[:, *working.crop.box]
        centers = working.image.from_input(model.classifier.centers)
        measures |= validity(working.image, centers, memberships)
        measures["score"] = _score(scorer, model, working.image, result.labels[working.crop.box])
        runs.append(measures)
        if trial.view is None:
            trial.view = look(result.labels)
            trial.is_blank = max(result.shares) > _BLANK
            trial.resolved = result.settings | {"preset": result.preset}
            trial.warnings = list(map(with_flags, result.warnings))
    trial.measures = {name: float(np.mean([run[name] for run in runs])) for name in runs[0]}
    if truth is not None and repeats > 1:
        trial.measures["sa_sd"] = float(np.std([run["sa"] for run in runs], ddof=1))
    return trial


def _rank(trial: Combination) -> tuple[bool, float, int]:
    """By SA where there is one, else by the score. Of two equals, one may be a fallback."""
    if trial.error:
        return True, np.inf, 0
    if "sa" in trial.measures:
        return False, -trial.measures["sa"], len(trial.warnings)
    return trial.is_blank, -trial.measures["score"], len(trial.warnings)


def validity(features: Image, centers: Array, memberships: Array) -> dict[str, float]:
    """The Xie-Beni index (lower is tighter) and the partition coefficient (higher is crisper).

    They are taken on the pixels that the solver saw, with `centers` in the same units and
    `memberships` (k, *features.shape). Memberships are squared whatever m is, so that models can
    be compared.
    """
    chosen = sample_indices(features, 100_000)
    pixels = features.flat[:, chosen].astype(float)
    squared = np.square(values_at(memberships, chosen))
    spread = sum(
        float(np.mean(weights * np.square(pixels - center[:, None]).sum(axis=0)))
        for weights, center in zip(squared, centers, strict=True)
    )
    gap = float(kmeans.gaps(centers).min())
    return {
        "xie_beni": min(spread / gap**2, _WORST) if gap**2 else _WORST,
        "partition_coefficient": float(squared.sum(axis=0).mean()),
    }
