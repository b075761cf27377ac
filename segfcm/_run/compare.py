"""Grids of settings, and how each one does on one image."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from segfcm._choose.defaults import has_unlike_units
from segfcm._choose.filters import without_outliers
from segfcm._choose.judge import Judge, score
from segfcm._choose.plan import choose, choose_classes
from segfcm._diagnostics.certainty import unsure_share
from segfcm._diagnostics.scales import measure_scales
from segfcm._fit.model import fit
from segfcm._image.image import Array, Image
from segfcm._image.sampling import sample_pixels
from segfcm._image_set import ImageSet
from segfcm._measure import scoring
from segfcm._measure.validity import validity
from segfcm._model import FittedModel
from segfcm._predict.result import predict
from segfcm._prepared import Intake
from segfcm._run import executor
from segfcm._settings import Settings
from segfcm._text import with_flags
from segfcm._threads import thread_limit, usable_cores


@dataclass
class Trial:
    """One combination over its seeds. `view` is what `look` kept of the first seed's labels."""

    settings: Settings
    error: str | None = None
    view: Array | None = None
    resolved: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    measures: dict[str, float] = field(default_factory=dict)


def compare(
    image: Image,
    truth: Array | None,
    grid: Sequence[Settings],
    repeats: int,
    look: Callable[[Array], Array],
    progress: Callable[[int, int], None],
) -> list[Trial]:
    """Try each combination, and rank them.

    Where k is left open, all get the one that `segment` takes: for a named preset, if there is one.
    """
    first, open_k = grid[0], [s for s in grid if s.classes == "auto" and not s.centers]
    if open_k:
        leading = next((s for s in open_k if s.preset not in (None, "auto", "plain")), open_k[0])
        with thread_limit(first.threads):
            count = choose_classes(ImageSet([image]), leading)
        grid = [replace(s, classes=count) if s in open_k else s for s in grid]
    # Small images run side by side; a large one keeps the cores busy by itself.
    workers = (first.threads or usable_cores()) if image.values[0].size <= 1 << 20 else 1
    grid = [replace(settings, threads=1) if workers > 1 else settings for settings in grid]
    trials = []
    with thread_limit(first.threads):
        judge = _judge_of(image, first)
    with executor.threads(workers) as pool:
        for future in pool.finished(
            lambda s: _attempt(image, truth, judge, s, repeats, look), grid
        ):
            trials.append(future.result())
            progress(len(trials), len(grid))
    if all(trial.error for trial in trials):
        raise ValueError(trials[0].error)
    return sorted(trials, key=_rank)


def _judge_of(image: Image, settings: Settings) -> Judge:
    """One for all the combinations, on the image as `auto` sees it."""
    intake = Intake(
        separate_units=has_unlike_units(image), noise=settings.noise or (), seed=settings.seed
    )
    cleaned = without_outliers(intake.apply(image))
    return Judge(cleaned.image, measure_scales(cleaned.image))


def _score(judge: Judge, model: FittedModel, features: Image, ranks: Array) -> float:
    """The score by which `auto` chooses, here of a whole run."""
    labels = np.maximum(judge.viewport.picked(ranks[None])[0], 1) - 1
    centers = features.from_input(model.classifier.centers)
    unsure = unsure_share(sample_pixels(features), centers, model.objective.shapes)
    return score(judge.measures(labels, unsure, model.notes.preset in (None, "plain")))


def _attempt(
    image: Image,
    truth: Array | None,
    judge: Judge,
    settings: Settings,
    repeats: int,
    look: Callable[[Array], Array],
) -> Trial:
    """Means over the seeds. A combination that cannot work becomes a row with its `error`."""
    trial, runs = Trial(settings), []
    for seed in range(settings.seed, settings.seed + repeats):
        began = time.perf_counter()
        try:
            with thread_limit(settings.threads):
                images = ImageSet([image])
                model = fit(choose(images, replace(settings, seed=seed)), images)
                prepared = images.take()
                result = predict(model, image, prepared=prepared)
        except ValueError as error:
            return Trial(settings, with_flags(error))
        assert prepared
        measures = {"seconds": time.perf_counter() - began, "iterations": result.iterations}
        if truth is not None:
            found = scoring.score(result.labels, truth, result.labels)
            measures |= {"sa": found.sa, "dice": float(np.mean(found.dice))}
        memberships = result.memberships[:, *prepared.crop.box]
        centers = prepared.image.from_input(model.classifier.centers)
        measures |= validity(prepared.image, centers, memberships)
        measures["score"] = _score(judge, model, prepared.image, result.labels[prepared.crop.box])
        runs.append(measures)
        if trial.view is None:
            trial.view = look(result.labels)
            trial.resolved = result.settings | {"preset": result.preset}
            trial.warnings = list(map(with_flags, result.warnings))
    trial.measures = {name: float(np.mean([run[name] for run in runs])) for name in runs[0]}
    if truth is not None and repeats > 1:
        trial.measures["sa_sd"] = float(np.std([run["sa"] for run in runs], ddof=1))
    return trial


def _rank(trial: Trial) -> tuple[float, int]:
    """By SA where there is one, else by the score. Of two equals, one may be a fallback."""
    if trial.error:
        return np.inf, 0
    return -trial.measures["sa" if "sa" in trial.measures else "score"], len(trial.warnings)
