"""Whether a label map may be replaced, and which earlier outputs a run leaves stale.

A stamp says that segfcm wrote a file. Two digests in it say whether the file still has the labels
that were written, and for which input. Neither holds a name or a path.
"""

import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from segfcm._image.image import Array, Box
from segfcm._io.aligned import LabelMap
from segfcm._io.formats import split_name
from segfcm._io.reading import Input, opened
from segfcm._io.source import FileProblem
from segfcm._run.jobs import STDOUT, Job, Request
from segfcm._run.outputs import SIDE_OUTPUTS
from segfcm._run.records import Record
from segfcm._run.stamps import digest_of, is_own_output

OBJECT_MAP = "objects"  # in a stamp, in place of the digest of a request


class LabelSums:
    """The sums of a label map across each of its axes. They add up over boxes.

    Any correction changes them, while another type of number or order of the axes does not.
    """

    def __init__(self, extent: Sequence[int]) -> None:
        self._sums = [np.zeros(size, np.int64) for size in extent]

    def add(self, sums: Sequence[Sequence[int] | Array], box: Box | None = None) -> "LabelSums":
        """Add the `sums_of` a box, or of the whole map."""
        for axis, own in enumerate(sums):
            self._sums[axis][box[axis] if box else slice(None)] += own
        return self

    @property
    def digest(self) -> str:
        factor = np.gcd.reduce(np.concatenate(self._sums)) or 1  # one bit is read as 0 and 255
        spanned = ((sums // factor).astype("<i8").tobytes() for sums in self._sums if len(sums) > 1)
        return digest_of(sorted(spanned))


def sums_of(labels: Array) -> list[Array]:
    """For each axis of (frames, z, y, x), the sum over the others."""
    exact = np.uint32 if labels.itemsize == 1 else np.int64
    rows = labels.sum(axis=3, dtype=exact)
    columns = labels.sum(axis=2, dtype=exact).sum(axis=(0, 1), dtype=np.int64)
    others = ((1, 2), (0, 2), (0, 1))
    return [*(rows.sum(axis=axes, dtype=np.int64) for axes in others), columns]


def labels_digest(labels: Array) -> str:
    return LabelSums(labels.shape).add(sums_of(labels)).digest


def place_of(job: Job) -> str:
    """A digest of the way from the output's folder to the input. It survives moving both."""
    given = job.input
    way = os.path.realpath(given.path)
    with suppress(ValueError):  # on Windows, there is none between two drives
        way = os.path.relpath(way, os.path.realpath(job.output.parent))
    return digest_of([Path(way).as_posix() if given.data is None else "-", given.page])


def check_replaceable(job: Job, request: Request, content: str) -> Record:
    """Raise unless the job's output loses nothing of the user's. It gives the earlier stamp.

    `content` is the digest of the input's own files.
    """
    if job.output == STDOUT or not (stamp := _stamp_of(job.output)):
        return {}
    if request.overwrite:
        return stamp
    check_unchanged(Input(job.output))
    is_elsewhere = stamp.get("place") not in (None, place_of(job))
    if is_elsewhere and _content_of(stamp) != content and not job.is_named:
        raise FileProblem(
            f"its output {job.output} holds the labels of another input of that name; "
            "give another -o, or add --overwrite"
        )
    return stamp


def check_unchanged(label_map: Input) -> None:
    """Raise if a map no longer has the labels that its stamp tells of.

    `--max-memory` does not apply: reading a map takes less than labelling its input.
    """
    with opened(label_map) as source:
        if not (written := source.stamp.get("labels")):
            return
        stored = source.without_guessed_channels().with_indices()
        sums = LabelSums(stored.extent)
        for box in LabelMap(stored, None).boxes():
            values = np.nan_to_num(stored.read(box)[0].max(axis=0))
            sums.add(sums_of(np.rint(values) if values.dtype.kind == "f" else values), box)
    if sums.digest != written:
        raise FileProblem(
            f"the labels in {label_map.path} were changed after segfcm wrote them, and would be "
            "lost; give another -o, or add --overwrite"
        )


def _stamp_of(path: Path) -> Record:
    if os.path.isfile(path) or os.path.isdir(path):
        with suppress(FileProblem), opened(Input(path)) as source:
            return source.stamp
    return {}


def _content_of(stamp: Record) -> str | None:
    made_from = stamp.get("made_from")
    return made_from.get("input") if isinstance(made_from, dict) else None


def _is_of_objects(stamp: Record) -> bool:
    return _content_of(stamp) is not None and stamp["made_from"].get("request") == OBJECT_MAP


def _are_of_one_input(first: Record, second: Record) -> bool:
    """A file that -o has named was meant to stand beside the others."""
    if first.get("is_named") or second.get("is_named"):
        return False
    if _is_of_objects(first) != _is_of_objects(second):
        return False
    if "place" in first and "place" in second:
        return bool(first["place"] == second["place"])
    return _content_of(first) is not None and _content_of(first) == _content_of(second)


def stale_warnings(job: Job, request: Request, before: Record, now: Record) -> list[str]:
    """About the earlier outputs beside a new label map. `before` and `now` are its stamps."""
    if job.output == STDOUT:
        return []
    stale = [path for path in job.namesakes if _are_of_one_input(_stamp_of(path), now)]
    if not before.get("labels") or before["labels"] != now.get("labels"):
        others = filter(os.path.exists, _other_side_outputs(job, request, before, now))
        stale += filter(is_own_output, others)
    if not stale:
        return []
    names = ", ".join(map(str, stale))
    return [f"these files are from an earlier run, and may not fit the new labels: {names}"]


def _other_side_outputs(job: Job, request: Request, before: Record, now: Record) -> Iterable[Path]:
    """Those that an earlier run may have written, and this one has not."""
    for name, kind in SIDE_OUTPUTS.items():
        if not kind.for_each_class:
            yield from [job.beside(name)] * (name not in request.side_outputs)
            continue
        written = now.get("label_values", ()) if name in request.side_outputs else ()
        earlier = before.get("label_values") or now.get("label_values", ())
        yield from (job.beside(name, label) for label in earlier if label not in written)


def stems_of(path: Path) -> list[str]:
    """Its stem, and that without each ending such as `_png`, by which outputs are kept apart."""
    parts = split_name(path)[0].split("_")
    return ["_".join(parts[:count]) for count in range(len(parts), 0, -1)]


def superseded(maps: Sequence[Path]) -> list[Path]:
    """The label maps beside which lies a newer one of the same input, under a related name."""
    by_stem: dict[tuple[Path, str], list[Path]] = {}
    for path in maps:
        by_stem.setdefault((path.parent, split_name(path)[0]), []).append(path)
    found = set()
    for path in maps:
        related = (by_stem.get((path.parent, stem), ()) for stem in stems_of(path))
        for other in (each for paths in related for each in paths if each != path):
            if _are_of_one_input(_stamp_of(path), _stamp_of(other)):
                found.add(min(path, other, key=lambda each: (each.stat().st_mtime_ns, each)))
    return sorted(found)
