"""One job's image, mask and truth, read and lined up."""

from dataclasses import dataclass

import numpy as np

from segfcm._io import reading
from segfcm._io.source import FileProblem, Source
from segfcm._prepare.lift import Scene, nonzero
from segfcm._run.planning import Job, Task

Array = np.ndarray


@dataclass(frozen=True)
class Loaded:
    source: Source
    scene: Scene
    truth: Array | None
    warnings: list[str]


def expected_classes(task: Task) -> int:
    return 4 if task.settings.classes == "auto" else task.settings.classes


def load(job: Job, task: Task, source: Source) -> Loaded:
    """The source must still be open."""
    reading.check_memory(source, expected_classes(task), task.max_memory)
    warnings = header_warnings(source)
    mask, truth = (
        reading.companion(path, role, source, task.max_memory, warnings) if path else None
        for path, role in ((job.mask, "mask"), (job.truth, "truth"))
    )
    if mask is not None and not mask.any():
        raise FileProblem(f"the mask {job.mask} is empty; give one that is not zero everywhere")
    return Loaded(source, scene_of(source, *reading.pixels(source), mask, task), truth, warnings)


def header_warnings(source: Source) -> list[str]:
    guess = f"its axes {source.shape} are read as {source.axes}: {source.guess}; --axes settles it"
    return [*source.warnings, *[guess] * bool(source.guess)]


def scene_of(
    source: Source, values: Array, visible: Array | None, mask: Array | None, task: Task
) -> Scene:
    """Join the mask, transparency and `--mask nonzero`."""
    for further in (visible, nonzero(values) if task.nonzero else None):
        if further is not None:
            mask = further if mask is None else mask & further
    wanted = task.channels or max(map(len, task.settings.centers[1:]), default=None)
    if wanted and wanted != len(values) and not task.settings.gray:
        if (len(values), wanted) != (1, 3) or source.size("c") < 3:
            raise FileProblem(
                f"it has {len(values)} channel(s), but the centers have {wanted}; "
                "use inputs of one kind, or fit the model with --gray"
            )
        values = np.broadcast_to(values, (3, *values.shape[1:]))  # gray, stored as color
    return Scene(values, mask, source.steps, 3 if source.size("z") > 1 else 2)
