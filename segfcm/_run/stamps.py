"""What a file's stamp says: whose it is, and which input and request it was made from."""

import hashlib
import json
import os
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from segfcm._batch.modes import Shared
from segfcm._io import models
from segfcm._io.formats import head_of, recognize, split_name, unzipped
from segfcm._io.options import ReadOptions
from segfcm._io.reading import Input, all_files, opened, split_member
from segfcm._io.source import STAMP, FileProblem, Format, decoding
from segfcm._run.jobs import Job, Request
from segfcm._run.records import Record
from segfcm._text import SettingsError

_MODEL = re.compile(rb'\{\s*"format": "segfcm model"')
_LONGEST_HEADER = 1 << 20


_MOST_ASKED = 50  # label maps, for what their batch shared
_MOST_HASHED = 1 << 30  # bytes; larger inputs are known by their files' sizes and dates


def is_own_output(path: Path) -> bool:
    return start_of_file(path).is_own


class FileStart(NamedTuple):
    """What one look at a file's start tells."""

    head: bytes
    format: Format | None
    is_own: bool
    may_have_scenes: bool


def start_of_file(path: Path) -> FileStart:
    head = head_of(path)
    known = recognize(head, split_name(path)[1])
    is_own = STAMP.encode() in (unzipped(head) or head) or bool(_MODEL.match(head))
    may_have_scenes = bool(known and known.scenes)
    if not head and os.path.isdir(path):
        notes = (path / name for name in ("zarr.json", ".zattrs"))
        is_own = any(STAMP.encode() in f.read_bytes() for f in notes if head_of(f))
    with suppress(FileProblem), decoding():  # a bad file fails when its turn comes
        if known and known.name == "TIFF" and not is_own:
            from segfcm._io.formats.tiff import stamp_and_scenes

            is_own, may_have_scenes = stamp_and_scenes(path)
        elif known and known.name in ("NumPy", "NRRD") and not is_own:
            with opened(Input(path)) as source:
                is_own = source.record is not None
    return FileStart(head, known, is_own, may_have_scenes)


def is_free(path: Path, header: str | None = None) -> bool:
    """Whether nothing of the user's is lost if it is written.

    For a table, `header` is a pattern for the first line that segfcm would write there.
    """
    if os.path.isdir(path):
        return not os.listdir(path) or is_own_output(path)
    if not os.path.isfile(path) or not os.path.getsize(path):  # a pipe or a device loses nothing
        return True
    if header is None:
        return is_own_output(path)
    with open(path, encoding="utf-8-sig", errors="replace") as file:
        return bool(re.fullmatch(header, file.readline(_LONGEST_HEADER).rstrip("\n")))


def require_free(path: Path, what: str, header: str | None = None) -> None:
    """For a file of the whole run, such as a report. A folder in its place fails later."""
    if not (os.path.isdir(path) or is_free(path, header)):
        raise SettingsError(
            f"{what} {path} would replace a file that segfcm did not write; "
            "name another, or add --overwrite"
        )


def foreign(path: Path) -> FileProblem:
    return FileProblem(
        f"its output {path} would replace a file that segfcm did not write; "
        "choose another -o, or add --overwrite"
    )


def made_from(job: Job, request: Request) -> Record:
    """It changes with whatever can change the labels, and not with a name or a place."""
    settings = request.settings
    asked: object = settings.as_dict(), settings.names, request.paints
    if request.named_model:
        stored = models.as_stored(request.shared)
        said = ("warnings", "reasons", "runner_up", "stroke_accuracy", "preset")
        asked = {k: v for k, v in stored.items() if k not in said}, settings.noise, settings.seed
    with decoding():
        others = {role: of_file(path) for role, path in job.companions.items() if role != "truth"}
    how = _spelled_out(request.reading), request.named_mask, request.crop, request.labels_as
    if settings.corrects:
        asked = asked, settings.added_names
    text = json.dumps([asked, how, others, *request.mask_labels], sort_keys=True, default=repr)
    side_outputs = list(request.side_outputs)
    return {"input": content_of(job), "request": digest_of([text]), "with": side_outputs}


def content_of(job: Job) -> str:
    """The digest of the input's own files."""
    given = job.input
    place = [given.data, given.page, given.join, split_member(given.path)[1]]
    with decoding():
        return digest_of([*place, *(part.data for part in given.parts)], all_files(given))


def stamped(job: Job, request: Request) -> Record:
    """What a label map says of its origin."""
    found = {"made_from": made_from(job, request)}
    if request.model and request.is_model_implied:
        found["batch"] = models.as_stored(request.shared)
    return found


def of_file(path: Path) -> str:
    return digest_of([split_member(path)[1]], all_files(Input(path)))


def digest_of(values: Iterable[object], paths: Iterable[Path] = ()) -> str:
    digest = hashlib.sha256()
    files = [file for path in paths for file in _files_in(path)]
    for path in [file for file in files if file.name in ("zarr.json", ".zmetadata")]:
        if b"consolidated" in (text := path.read_bytes()):  # that changes with each label image
            files.remove(path)
            values = *values, json.loads(text).get("attributes")
    for value in values:
        digest.update(value if isinstance(value, bytes) else ascii(value).encode())
    facts = [(found.st_size, found.st_mtime_ns) for found in map(os.stat, files)]
    if sum(size for size, _ in facts) > _MOST_HASHED:
        digest.update(ascii(facts).encode())
    else:
        for path in files:
            with open(path, "rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()[:24]


def _files_in(path: Path) -> list[Path]:
    """Of a store, all but the label images that it holds."""
    if not path.is_dir():
        return [path] if path.is_file() else []
    tops = (top for top in sorted(path.iterdir()) if top.name != "labels")
    return [file for top in tops for file in (top, *sorted(top.rglob("*"))) if file.is_file()]


def is_done(job: Job, request: Request, wanted: Record) -> bool:
    """Whether the job's outputs stand, and were made from what is `wanted`, as far as they say."""
    if not all(map(os.path.exists, job.outputs(request.side_outputs))):
        return False
    try:
        found = _stamp(job)
    except FileProblem:
        return False
    if "batch" in found and request.batch == "separate":
        return False
    if request.is_model_implied and not _has_classes_of(request.shared, found):
        return False
    made = found.get("made_from")
    if not made or any(made[key] != wanted[key] for key in ("input", "request")):
        return False
    return set(wanted["with"]) <= set(made["with"])


def _has_classes_of(shared: Shared, stamp: Record) -> bool:
    """A map that was made alone, or in another batch, may number its classes otherwise."""
    with suppress(ValueError, KeyError, TypeError):
        return models.as_stored(models.from_stored(stamp["batch"])) == models.as_stored(shared)
    return False


def earlier_batch(jobs: Sequence[Job], request: Request) -> Shared | None:
    """What the finished jobs of a batch shared, which their label maps carry."""
    standing = (job for job in jobs if not job.problem and os.path.exists(job.output))
    for job in islice(standing, _MOST_ASKED):
        with suppress(ValueError, KeyError, TypeError, OSError):
            stored = _stamp(job)
            if (
                "batch" in stored
                and stored["made_from"]["request"] == made_from(job, request)["request"]
            ):
                return models.from_stored(stored["batch"])
    return None


def _stamp(job: Job) -> Record:
    with opened(Input(job.output)) as saved:
        return saved.stamp


def _spelled_out(how: ReadOptions) -> str:
    """Stored digests hold this very text, whatever the classes come to be called."""
    spacing = how.spacing and "Spacing(sizes={!r}, unit={!r})".format(*how.spacing)
    raw = how.raw and "RawLayout(shape={!r}, dtype={!r}, offset={!r})".format(*how.raw)
    return f"Reading(axes={how.axes!r}, channels={how.channels!r}, spacing={spacing}, raw={raw})"


def of_pixels(job: Job, request: Request) -> str:
    """What strokes know their image by. It stays when the file is renamed or converted."""
    how = ReadOptions(request.reading.axes, raw=request.reading.raw)
    with opened(job.input, how) as source:
        values = np.ascontiguousarray(source.read()[0])
    return digest_of([values.shape, hashlib.sha256(values.data).digest()])


def drawn_on(job: Job) -> str | None:
    """The digest of the image for which `paint` stored the job's scribbles."""
    if marks := job.companions.get("scribbles"):
        with suppress(FileProblem), opened(Input(marks)) as source:
            return source.stamp.get("drawn_on")
    return None


def has_foreign_strokes(job: Job, request: Request) -> bool:
    with suppress(FileProblem):
        return bool(digest := drawn_on(job)) and digest != of_pixels(job, request)
    return False
