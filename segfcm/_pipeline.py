"""A run from start to end: lift, count the classes, filter, correct, then classify."""

from dataclasses import dataclass, replace

import numpy as np

from segfcm._auto.correction import correction
from segfcm._auto.count import count_classes
from segfcm._auto.noise import Removed
from segfcm._auto.smoothing import filtered
from segfcm._classify import classify
from segfcm._prepare.bias import Correction
from segfcm._prepare.grid import Grid
from segfcm._prepare.lift import Crop, Scene, lift
from segfcm._prepare.sampling import few_values
from segfcm._prepare.scaling import scaling
from segfcm._result import Result
from segfcm._settings import FIXED, NEIGHBORS, Settings, as_init, join
from segfcm._threads import Tick, usable_cores


@dataclass(frozen=True)
class Prepared:
    """A filtered and corrected grid, with `classes`, `filter` and `bias` resolved.

    `count` is `classes`, or less if the input has fewer values.
    """

    grid: Grid
    crop: Crop
    settings: Settings
    count: int
    removed: Removed
    correction: Correction | None = None
    field: np.ndarray | None = None
    runner_up: int | None = None


def run(scene: Scene, settings: Settings, shape: tuple[int, ...]) -> Result:
    return finish(prepare(scene, settings), shape)


def prepare(
    scene: Scene, settings: Settings, keep_field: bool = False, known: Correction | None = None
) -> Prepared:
    """All that comes before the solver. A `known` correction was fitted on the whole image."""
    settings = with_defaults(settings, scene.rank)
    grid, crop = lift(scene, settings)
    threads, count, runner_up = settings.threads or 1, settings.classes, None
    if count == "auto" and settings.centers:
        count = max(2, sum(map(len, settings.centers)) // len(grid.values))
    elif count == "auto":
        count, runner_up = count_classes(grid, settings)
    settings = replace(settings, classes=count)
    if not settings.fixed_centers and (few := few_values(grid, count)):
        count = min(count, len(few[1]))
    grid, chain, removed = filtered(grid, str(settings.filter), count, threads)
    field = None
    if fitted := known or correction(grid, str(settings.bias), count, threads):
        grid, field = fitted.apply(grid, threads)
    settings = replace(settings, filter=join(chain), bias=join([fitted.step] if fitted else []))
    return Prepared(
        grid, crop, settings, count, removed, fitted, field if keep_field else None, runner_up
    )


def finish(prepared: Prepared, shape: tuple[int, ...], tick: Tick = None) -> Result:
    """Classify, and give the labels the `shape` of the input."""
    found = classify(prepared.grid, prepared.settings, prepared.count, prepared.removed, tick)
    memberships, crop = found.memberships, prepared.crop
    return Result(
        labels=crop.undone(found.labels).reshape(shape),
        centers=found.centers,
        counts=found.counts,
        iterations=found.iterations,
        converged=found.converged,
        objective=found.objective,
        settings=found.settings.as_dict(),
        warnings=found.warnings,
        runner_up=prepared.runner_up,
        gamma_curve=found.gamma_curve,
        _memberships=lambda: crop.undone(memberships()).reshape(-1, *shape),
    )


def with_defaults(settings: Settings, rank: int) -> Settings:
    """Fill in what does not depend on the data."""
    if settings.neighbors not in (None, *NEIGHBORS[rank]):
        kind = ("a table", "a 2-D image", "a volume")[rank - 1]
        allowed = " or ".join(map(str, sorted(NEIGHBORS[rank])))
        raise ValueError(f"--neighbors {settings.neighbors} does not fit {kind}; use {allowed}")
    chosen = "auto" if settings.model == "auto" and rank > 1 else "none"
    return settings.filled(
        filter=chosen, bias=chosen, neighbors=NEIGHBORS[rank][0], threads=usable_cores()
    )


def portable(prepared: Prepared, result: Result) -> Settings:
    """Settings that apply this result's classes to other pixels. Only a field is left to fit."""
    if len(result.centers) < 2:
        raise ValueError(
            "the pixels sampled for the fit are all equal; check the input and the mask"
        )
    scale = scaling(prepared.grid, result.settings["scale"]).as_setting(prepared.grid)
    fixed = {"classes": len(result.centers), "init": FIXED + as_init(result.centers)}
    return Settings.of(**result.settings | fixed | {"scale": scale, "restarts": 1})
