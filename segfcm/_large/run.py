"""An image of any size: fit once, solve the blocks on Dask, then publish the store.

Until then the store lies in a hidden folder beside its final place, where a later run resumes it.
"""

import hashlib
import itertools
import json
import math
import os
import shutil
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from segfcm import __version__, _pipeline
from segfcm._io import memory, stores
from segfcm._io.atomic import atomic_write
from segfcm._io.source import FileProblem, Source
from segfcm._large import block, scheduling
from segfcm._large.block import Work
from segfcm._large.reader import Reader, native_index
from segfcm._measure import scoring
from segfcm._prepare import filters
from segfcm._prepare.bias import Correction
from segfcm._prepare.grid import Box
from segfcm._prepare.shading import Shading
from segfcm._run import records
from segfcm._run.finding import is_own_output
from segfcm._run.planning import Job, Task
from segfcm._run.records import Record
from segfcm._settings import Settings, steps
from segfcm._threads import Tick, usable_cores

_SOLVER_REACH = 4  # pixels beyond which the penalty has no visible effect


def run(job: Job, task: Task, tick: Tick) -> Record:
    _refuse_unfit(task)
    if task.skip_existing and job.is_done(task.extras):
        return _recalled(job, task)
    targets = dict(zip(("labels", *task.extras), job.outputs(task.extras), strict=True))
    for path in targets.values():
        if (
            path.exists()
            and not is_own_output(path)
            and not (path.is_dir() and not os.listdir(path))
        ):
            raise FileProblem(
                f"{path} exists, and segfcm did not write it; remove it or name another"
            )
    folder = job.output.absolute().with_name(f".{job.output.name}.partial")
    job = _absolute(job)
    token = _token(job, task)
    try:
        reader = block.reader(job, task, token)
        sides = _sides(reader.source, task)
        fit = _resumed(folder, token) or _started(folder, token, reader, task, sides)
        work = _work(job, task, folder, fit)
        every = _blocks(reader.source.extent, sides)
        todo = [box for box in every if not work.receipt(box).exists()]
        scheduling.run(todo, work, _threads(reader.source, sides, work), len(every), tick)
    finally:
        block.reader.cache_clear()
    record, pairs = _summed(every, work, fit["record"], reader.source)
    for name, path in reversed(targets.items()):
        if (folder / name).exists():
            stores.stamp(folder / name, records.stored(record))
            if path.exists():
                shutil.rmtree(folder / "replaced", ignore_errors=True)
                path.rename(folder / "replaced")
            (folder / name).rename(path)
    shutil.rmtree(folder)
    return record | (records.of_score(scoring.score_tally(pairs)) if job.truth else {})


def _absolute(job: Job) -> Job:
    """Workers have their own working folder."""
    slices = tuple(path.absolute() for path in job.input.slices)
    given = replace(job.input, path=job.input.path.absolute(), slices=slices)
    mask, truth = (path and path.absolute() for path in (job.mask, job.truth))
    return Job(given, job.output.absolute(), mask, truth)


def _refuse_unfit(task: Task) -> None:
    unfit = [f"--{'save-' * (e != 'preview')}{e}" for e in task.extras if e != "memberships"]
    unfit += ["--labels-as"] * (task.labels_as != "ids") + ["--noise"] * bool(task.settings.noise)
    if unfit:
        raise FileProblem(
            f"{unfit[0]} does not work block by block; leave it out, or write -o NAME.tif"
        )


def _token(job: Job, task: Task) -> str:
    """It changes with the inputs and the settings, and not with where the blocks are run."""
    digest = hashlib.sha256(job.input.data or b"")
    same = replace(task, settings=replace(task.settings, threads=None), scheduler=None)
    same = replace(same, skip_existing=False, max_memory=None, thumbnail=False)
    digest.update(ascii((__version__, same, job.input.path, job.mask, job.truth)).encode())
    for path in filter(None, (*job.input.slices, job.input.path, job.mask, job.truth)):
        for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
            if file.is_file():
                found = file.stat()
                digest.update(f"{found.st_size} {found.st_mtime_ns};".encode())
    return digest.hexdigest()


def _sides(source: Source, task: Task) -> tuple[int, ...]:
    """Blocks of about four million pixels."""
    if task.block_size:
        wanted = (task.block_size,) * 3
    else:
        depth = min(source.size("z"), 128)
        height = 2 ** int(math.log2((1 << 22) / depth) / 2)
        wanted = (depth, height, 2 ** int(math.log2((1 << 22) / depth / height)))
    return (1, *map(min, wanted, source.extent[1:]))


def _blocks(extent: tuple[int, ...], sides: tuple[int, ...]) -> list[Box]:
    """They are the output's chunks, so no two of them write to one file."""
    cuts = [
        [slice(at, min(at + side, size)) for at in range(0, size, side)]
        for size, side in zip(extent, sides, strict=True)
    ]
    return list(itertools.product(*cuts))


def _resumed(folder: Path, token: str) -> dict[str, Any] | None:
    try:
        fit = json.loads((folder / "fit.json").read_text())
    except (OSError, ValueError):
        return None
    return fit if fit.get("token") == token and (folder / "labels").exists() else None


def _started(
    folder: Path, token: str, reader: Reader, task: Task, sides: tuple[int, ...]
) -> dict[str, Any]:
    """Fit the settings, centers and field on a survey, and make the empty stores."""
    prepared = _pipeline.prepare(reader.survey(), task.settings)
    result = _pipeline.finish(prepared, prepared.crop.shape)
    settings, grid, fitted = (
        _pipeline.portable(prepared, result),
        prepared.grid,
        prepared.correction,
    )
    reaches = [
        filters.reach(grid, steps(settings.filter)),
        fitted.reach(grid) if fitted else [0] * 3,
    ]
    fit = {
        "token": token,
        "record": records.of_result(result)
        | {"settings": settings.as_dict(), "warnings": reader.warnings + result.warnings},
        "shading": fitted.shading.coefficients.tolist() if fitted and fitted.shading else None,
        "halo": (np.sum(reaches, axis=0) + _SOLVER_REACH * (settings.penalty != "none")).tolist(),
    }
    shutil.rmtree(folder, ignore_errors=True)
    source = reader.source
    index = native_index(source, tuple(slice(0, side) for side in sides), source.label_axes)
    chunks = tuple(part.stop for part in index)
    with atomic_write(folder / "fit.json") as file:
        stores.create(folder / "labels", source, chunks, result.labels.dtype)
        if "memberships" in task.extras:
            stores.create(folder / "memberships", source, chunks, np.float32, settings.classes)
        file.write(json.dumps(fit).encode())
    return fit


def _work(job: Job, task: Task, folder: Path, fit: dict[str, Any]) -> Work:
    settings, correction = Settings.of(**fit["record"]["settings"], threads=1), None
    for step in steps(settings.bias):
        correction = Correction(
            step, fit["shading"] and Shading(step.name, np.array(fit["shading"]))
        )
    return Work(job, task, fit["token"], folder, settings, correction, tuple(fit["halo"]))


def _threads(source: Source, sides: tuple[int, ...], work: Work) -> int:
    """As many blocks at once as there are cores and memory for."""
    outer = [
        min(s + 2 * h, n) for s, h, n in zip(sides[1:], work.halo, source.extent[1:], strict=True)
    ]
    need = memory.needed(
        math.prod(outer), source.size("c"), source.dtype.itemsize, work.settings.classes
    )
    room = (work.task.max_memory or memory.machine_memory()) // need
    return max(1, min(work.task.settings.threads or usable_cores(), room))


def _summed(
    every: list[Box], work: Work, record: Record, source: Source
) -> tuple[Record, scoring.Tally]:
    counts, pairs = np.zeros(work.settings.classes, np.int64), Counter[tuple[float, float]]()
    record = record | {"iterations": 0, "converged": True, "objective": 0.0}
    for box in every:
        receipt = json.loads(work.receipt(box).read_text())
        counts += receipt["counts"]
        pairs.update({tuple(pair): count for pair, count in receipt["pairs"]})
        record["iterations"] = max(record["iterations"], receipt["iterations"])
        record["converged"] &= receipt["converged"]
        record["objective"] += receipt["objective"]
    return record | records.of_counts(counts.tolist(), source.pixel_size), pairs


def _recalled(job: Job, task: Task) -> Record:
    """The record of a finished store, scored against today's truth."""
    saved = stores.read(job.output)
    if (record := records.restored(saved.record)) is None:
        raise FileProblem(
            f"{job.output} exists, and segfcm did not write it; remove it or name another"
        )
    if job.truth:
        reader, pairs = Reader(replace(job, mask=job.output), task), Counter[tuple[float, float]]()
        for box in _blocks(reader.source.extent, _sides(reader.source, task)):
            labels, truth = reader.plane("mask", box, "label map"), reader.plane("truth", box)
            pairs.update(scoring.tally(np.asarray(labels), np.asarray(truth), labels))
        record |= records.of_score(scoring.score_tally(pairs))
    return record | {"skipped": True}
