"""What `measure` and `count` make of one input's objects: their rows, their map, their picture."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from segfcm._image.image import Array
from segfcm._io.formats import write
from segfcm._io.reading import spoken_size
from segfcm._io.source import FileProblem, Output, Source, stamp_text
from segfcm._measure.columns import Grid, Table
from segfcm._measure.objects import Objects
from segfcm._run.jobs import Job
from segfcm._run.ownership import OBJECT_MAP, labels_digest, place_of
from segfcm._run.records import Record

MAP_BYTES = 64  # for each pixel, at the peak of finding and measuring the objects of a label map
_PERCENTILES = (10, 50, 90)


class Frame(NamedTuple):
    """The objects of one time point, and among how many labelled pixels they were sought."""

    objects: Objects
    pixels: int


@dataclass
class Counted:
    """The tables of one input. `images` has a row for each time point."""

    objects: Table
    images: list[Record]
    dropped: dict[str, int]
    warnings: list[str] = field(default_factory=list)
    parents: Table | None = None

    @classmethod
    def of(cls, frames: Sequence[Frame], source: Source) -> "Counted":
        unit = length_unit(source)
        size_unit = (source.pixel_size or (1, "pixel"))[1]
        table = joined([frame.objects.table for frame in frames])
        for name, text in (("size_unit", size_unit), ("length_unit", unit or "pixel")):
            table[name] = np.full(len(table["object"]), text, object)
        if not unit:
            table["size"] = table["pixels"]
        rows = [_image_row(frame, source) for frame in frames]
        if len(frames) > 1:
            rows = [row | {"frame": at} for at, row in enumerate(rows)]
        dropped = sum((Counter(frame.objects.dropped) for frame in frames), Counter[str]())
        warnings = (warning for frame in frames for warning in frame.objects.warnings)
        return cls(table, rows, dict(dropped), [*dict.fromkeys(warnings)])

    @property
    def summary(self) -> Record:
        """As a JSON line has it. A time series has its total, and then a row for each frame."""
        if len(self.images) == 1:
            return self.images[0] | {"dropped_for": self.dropped}
        total = {"count": self.count(), "dropped": sum(self.dropped.values())}
        return total | {"dropped_for": self.dropped, "by_frame": self.images}

    def count(self, per: str | None = None, at: int = 0) -> int:
        """Of all the objects, or of those that reach one frame or slice."""
        table = self.objects
        if per == "slice" and "start_z" in table:
            return int(np.sum((table["start_z"] <= at) & (at < table["stop_z"])))
        is_own = per == "frame" and "frame" in table
        return int(np.sum(table["frame"] == at)) if is_own else len(table["object"])


def _image_row(frame: Frame, source: Source) -> Record:
    table = frame.objects.table
    count = len(frame.objects)
    pixel_size, size_unit = source.pixel_size or (1, "pixel")
    row: Record = {
        "count": count,
        "dropped": sum(frame.objects.dropped.values()),
        "share": 100 * int(table["pixels"].sum()) / max(frame.pixels, 1),
        "density": count / max(frame.pixels, 1) / pixel_size,
        "density_unit": f"1/{size_unit}",
        "length_unit": length_unit(source) or "pixel",
    }
    for percent in _PERCENTILES:
        diameters = table["equivalent_diameter"]
        row[f"d{percent}"] = float(np.percentile(diameters, percent)) if count else None
    if "positive" in table:
        row["positives"] = int(table["positive"].sum())
        row["positive_percent"] = 100 * row["positives"] / count if count else None
    return row


def joined(tables: Sequence[Table]) -> Table:
    """The tables of several time points get the column `frame`."""
    found = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
    if len(tables) > 1:
        lengths = [len(next(iter(table.values()))) for table in tables]
        found["frame"] = np.repeat(range(len(tables)), lengths)
    return found


def length_unit(source: Source) -> str | None:
    """None if lengths are in pixels."""
    return source.unit if source.pixel_size else None


def grid_of(source: Source) -> Grid:
    """In the `length_unit`, or else in the shortest side of a pixel."""
    grid = Grid(source.basis, source.spanned_axes)
    return grid if length_unit(source) else Grid(grid.basis / grid.finest, grid.axes)


def check_memory(source: Source, pixel_bytes: int, limit: int, other_way: str) -> None:
    if (need := math.prod(source.extent) * pixel_bytes) > limit:
        raise FileProblem(
            f"its objects need {spoken_size(need)} of memory, and the limit is "
            f"{spoken_size(limit)}; raise --max-memory, or {other_way}"
        )


def write_map(job: Job, numbers: Array, source: Source, content: str = "") -> None:
    """The objects' numbers (frames, z, y, x). With the input's `content`, it belongs to that."""
    narrow = numbers.astype(np.uint16) if numbers.max() < 1 << 16 else numbers
    stamp: Record = {"labels": labels_digest(narrow)}
    if content:
        stamp["place"] = place_of(job)
        stamp["made_from"] = {"input": content, "request": OBJECT_MAP, "with": []}
    write(job.output, Output(narrow[None], source, stamp_text(stamp), has_no_data=True))


def write_preview(job: Job, values: Array, numbers: Array, source: Source, found: Counted) -> None:
    from segfcm._pages.drawing import save_picture
    from segfcm._pages.object_pictures import draw_objects

    save_picture(job.beside("preview"), draw_objects(values, numbers, source, found.objects))
