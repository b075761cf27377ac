"""`--save-model`: one set of classes, fitted on blocks from all the inputs."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from statistics import median_low

import numpy as np

from segfcm import _pipeline
from segfcm._io import formats
from segfcm._io.reading import opened
from segfcm._io.source import FileProblem
from segfcm._prepare.grid import boxes
from segfcm._prepare.lift import Scene
from segfcm._prepare.survey import blocks
from segfcm._run.loading import load
from segfcm._run.planning import Job, Task
from segfcm._settings import Settings, Step, join, steps

_BUDGET = 1 << 22  # pixels in all
_VOTERS = 7


def fit(jobs: Sequence[Job], task: Task) -> Settings:
    """Settings that give every input the same classes. Inputs that cannot be read are left out."""
    settings, jobs = task.settings, [replace(job, truth=None) for job in jobs]
    raw = _pooled(_scenes(jobs, task), len(jobs))
    prepared = _pipeline.prepare(raw, replace(settings, bias="none"))
    settings = replace(settings, classes=prepared.settings.classes, filter=prepared.settings.filter)
    bias = "none"
    if _pipeline.with_defaults(settings, raw.rank).bias != "none":
        voters = _scenes(jobs[:: -(-len(jobs) // _VOTERS)], task)
        bias = _elected([_pipeline.prepare(scene, settings).settings.bias for scene in voters])
    if bias != "none":
        corrected = map(_corrector(replace(settings, bias=bias)), _scenes(jobs, task))
        plain = replace(settings, filter="none", bias="none", noise=None)
        again = _pipeline.prepare(_pooled(corrected, len(jobs)), plain)
        deviation = prepared.removed.deviation * prepared.grid.unit / again.grid.unit
        prepared = replace(again, removed=replace(prepared.removed, deviation=deviation))
    fitted = _pipeline.portable(prepared, _pipeline.finish(prepared, prepared.crop.shape))
    return replace(fitted, filter=settings.filter, bias=bias, noise=None)


def _scenes(jobs: Sequence[Job], task: Task) -> Iterator[Scene]:
    for job in jobs:
        try:
            if job.problem:
                continue
            if job.blockwise:
                yield formats.zarr_module("_large.reader").Reader(job, task).survey()
                continue
            with opened(job.input, task.axes) as source:
                scene = load(job, task, source).scene
            if scene.has_pixels:
                yield scene
        except FileProblem:
            continue


def _corrector(settings: Settings) -> Callable[[Scene], Scene]:
    def corrected(scene: Scene) -> Scene:
        grid = _pipeline.prepare(scene, settings).grid
        values = grid.to_input(np.moveaxis(grid.values, 0, -1))
        return Scene(np.moveaxis(values, -1, 0), grid.inside, scene.spacing, scene.rank)

    return corrected


def _pooled(scenes: Iterable[Scene], count: int) -> Scene:
    """Blocks of each scene as the frames of one, padded outside the mask."""
    values, masks, kinds = [], [], set()
    share = max(_BUDGET // count, 256)
    for scene in scenes:
        kinds.add((len(scene.values), scene.rank))
        side = max(8, min(128 if scene.rank == 2 else 32, round((share / 8) ** (1 / scene.rank))))
        shape, sides = scene.values.shape[1:], (1, side if scene.rank == 3 else 1, side, side)
        whole = scene.values[0].size <= share
        for box in boxes(shape, sides) if whole else blocks(shape, share, side):
            part = scene.values[:, *box]
            room = [(0, full - size) for full, size in zip(sides, part.shape[1:], strict=True)]
            values.append(np.pad(part, [(0, 0), *room]))
            masks.append(
                np.pad(
                    np.ones(part.shape[1:], bool) if scene.mask is None else scene.mask[box], room
                )
            )
    if not values:
        raise FileProblem("no input could be read, so there is no model; check the inputs")
    channels = {number for number, _ in kinds}
    if len({rank for _, rank in kinds}) > 1 or (len(channels) > 1 and channels != {1, 3}):
        raise FileProblem("the inputs differ in channels or dimensions; fit a model for each kind")
    values = [np.broadcast_to(part, (max(channels), *part.shape[1:])) for part in values]
    return Scene(np.concatenate(values, axis=1), np.concatenate(masks), scene.spacing, scene.rank)


def _elected(votes: list[str | None]) -> str:
    """The kind of correction that at least half the inputs chose, with their largest size."""
    chosen = [step for vote in votes for step in steps(vote)]
    for name, count in Counter(step.name for step in chosen).most_common(1):
        if 2 * count >= len(votes):
            size, *level = zip(*(step.numbers for step in chosen if step.name == name), strict=True)
            return join([Step(name, (max(size), *map(median_low, level)))])
    return "none"
