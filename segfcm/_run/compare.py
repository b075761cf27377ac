"""Grids of settings, and how each one does on one image."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from segfcm import _pipeline
from segfcm._measure import scoring
from segfcm._prepare.lift import Scene
from segfcm._result import Result
from segfcm._settings import Settings
from segfcm._solver import kmeans
from segfcm._threads import usable_cores

Array = np.ndarray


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
    scene: Scene,
    truth: Array | None,
    grid: Sequence[Settings],
    repeats: int,
    look: Callable[[Array], Array],
    tick: Callable[[int, int], None],
) -> list[Trial]:
    """Try each combination, and rank them. Where k is left open, they all get the same one."""
    first, open_k = grid[0], {s for s in grid if s.classes == "auto" and not s.centers}
    if open_k:
        bare = Settings(
            noise=first.noise, gray=first.gray, seed=first.seed, filter="none", bias="none"
        )
        count = _pipeline.prepare(scene, bare).settings.classes
        grid = [replace(s, classes=count) if s in open_k else s for s in grid]
    # Small images run side by side; a large one keeps the cores busy by itself.
    workers = (first.threads or usable_cores()) if scene.values[0].size <= 1 << 20 else 1
    grid = [replace(settings, threads=1) if workers > 1 else settings for settings in grid]
    pool, trials = ThreadPoolExecutor(workers), []
    try:
        for trial in pool.map(lambda s: _attempt(scene, truth, s, repeats, look), grid):
            trials.append(trial)
            tick(len(trials), len(grid))
    finally:
        pool.shutdown(cancel_futures=True)
    if all(trial.error for trial in trials):
        raise ValueError(trials[0].error)
    return sorted(trials, key=_rank)


def _attempt(
    scene: Scene,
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
            result = _pipeline.run(scene, replace(settings, seed=seed), scene.values.shape[1:])
        except ValueError as error:
            return Trial(settings, str(error))
        measures = {"seconds": time.perf_counter() - began, "iterations": result.iterations}
        if truth is not None:
            score = scoring.score(result.labels, truth, result.labels)
            measures |= {"sa": score.sa, "dice": float(np.mean(score.dice))}
        runs.append(measures | _validity(scene, result))
        if trial.view is None:
            trial.view, trial.resolved, trial.warnings = (
                look(result.labels),
                result.settings,
                result.warnings,
            )
    trial.measures = {name: float(np.mean([run[name] for run in runs])) for name in runs[0]}
    if truth is not None and repeats > 1:
        trial.measures["sa_sd"] = float(np.std([run["sa"] for run in runs], ddof=1))
    return trial


def _validity(scene: Scene, result: Result) -> dict[str, float]:
    """The Xie-Beni index (lower is tighter) and the partition coefficient (higher is crisper).

    Both use squared memberships and the input's own pixels, so that models can be compared.
    """
    chosen = np.flatnonzero(result.labels)
    chosen = chosen[:: 1 + len(chosen) // 100_000]
    pixels = scene.values.reshape(len(scene.values), -1)[:, chosen].astype(float)
    if len(pixels) != result.centers.shape[1]:
        pixels = pixels.mean(axis=0, keepdims=True)
    squared = np.square(result.memberships.reshape(len(result.centers), -1)[:, chosen])
    spread = sum(
        float(np.mean(weights * np.square(pixels - center[:, None]).sum(axis=0)))
        for weights, center in zip(squared, result.centers, strict=True)
    )
    gap = float(kmeans.gaps(result.centers).min())
    return {
        "xie_beni": min(spread / gap**2, 1e9) if gap**2 else 1e9,
        "partition_coefficient": float(squared.sum(axis=0).mean()),
    }


def _rank(trial: Trial) -> float:
    """By SA where there is one, else by the Xie-Beni index."""
    if trial.error:
        return np.inf
    return -trial.measures["sa"] if "sa" in trial.measures else trial.measures["xie_beni"]
