"""Grids of settings, and how each one does on one image."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from segfcm._image.image import Array, Image
from segfcm._measure import scoring
from segfcm._measure.validity import validity
from segfcm._pipeline import core
from segfcm._pipeline.fit_steps import fit_steps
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
    """Try each combination, and rank them. Where k is left open, they all get the same one."""
    first, open_k = grid[0], {s for s in grid if s.classes == "auto" and not s.centers}
    if open_k:
        bare = Settings(noise=first.noise, gray=first.gray, seed=first.seed, filter=(), bias=())
        with thread_limit(first.threads):
            count = 2 if first.preset else fit_steps([image], bare).classes
        grid = [replace(s, classes=count) if s in open_k else s for s in grid]
    # Small images run side by side; a large one keeps the cores busy by itself.
    workers = (first.threads or usable_cores()) if image.values[0].size <= 1 << 20 else 1
    grid = [replace(settings, threads=1) if workers > 1 else settings for settings in grid]
    pool, trials = ThreadPoolExecutor(workers), []
    try:
        for trial in pool.map(lambda s: _attempt(image, truth, s, repeats, look), grid):
            trials.append(trial)
            progress(len(trials), len(grid))
    finally:
        pool.shutdown(cancel_futures=True)
    if all(trial.error for trial in trials):
        raise ValueError(trials[0].error)
    return sorted(trials, key=_rank)


def _attempt(
    image: Image,
    truth: Array | None,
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
                prediction = core.fit_predict(image, replace(settings, seed=seed))
        except ValueError as error:
            return Trial(settings, with_flags(error))
        result, features = prediction.result, prediction.features
        measures = {"seconds": time.perf_counter() - began, "iterations": result.iterations}
        if truth is not None:
            score = scoring.score(result.labels, truth, result.labels)
            measures |= {"sa": score.sa, "dice": float(np.mean(score.dice))}
        memberships = result.memberships[:, *prediction.crop.box]
        runs.append(
            measures
            | validity(features, features.from_input(prediction.model.classes.centers), memberships)
        )
        if trial.view is None:
            trial.view, trial.resolved, trial.warnings = (
                look(result.labels),
                result.settings | {"preset": result.preset},
                list(map(with_flags, result.warnings)),
            )
    trial.measures = {name: float(np.mean([run[name] for run in runs])) for name in runs[0]}
    if truth is not None and repeats > 1:
        trial.measures["sa_sd"] = float(np.std([run["sa"] for run in runs], ddof=1))
    return trial


def _rank(trial: Trial) -> float:
    """By SA where there is one, else by the Xie-Beni index."""
    if trial.error:
        return np.inf
    return -trial.measures["sa"] if "sa" in trial.measures else trial.measures["xie_beni"]
