"""Which files segfcm wrote, and so may replace."""

import os
import re
from pathlib import Path

import numpy as np

from segfcm._io import format_table, reading
from segfcm._io.reading import Input, opened
from segfcm._io.source import STAMP, FileProblem
from segfcm._run.jobs import Job, Request
from segfcm._run.outputs import SIDE_OUTPUTS
from segfcm._text import SettingsError

# Side outputs in formats that have no stamp, or had none in the first release.
_KNOWN_BY_NAME = re.compile(rf"_({'|'.join(SIDE_OUTPUTS)})(_\d+)?\.(npy|mgz)$")
# How a saved model, a CSV report, a table of `compare` and an earlier report page begin.
_OWN_TEXT = re.compile(
    rb'\{\s*"format": "segfcm model"|input,output,classes,sa,|rank,model,|.*<title>segfcm: ', re.S
)


def is_own_output(path: Path, head: bytes | None = None) -> bool:
    head = format_table.head_of(path) if head is None else head
    if STAMP.encode() in (format_table.unzipped(head) or head) or _KNOWN_BY_NAME.search(path.name):
        return True
    if os.path.isdir(path):
        notes = (path / name for name in ("zarr.json", ".zattrs"))
        return any(STAMP.encode() in f.read_bytes() for f in notes if format_table.head_of(f))
    if not (known := format_table.recognize(head)) or known.name not in ("TIFF", "NumPy", "NRRD"):
        return False
    try:
        with opened(Input(path)) as source:
            return source.record is not None
    except FileProblem:
        return False


def is_free(path: Path) -> bool:
    """Whether nothing of the user's is lost if it is written."""
    if os.path.isfile(path):
        return not os.path.getsize(path) or is_own_output(path)
    return (
        not os.path.exists(path) or (path.is_dir() and not os.listdir(path)) or is_own_output(path)
    )


def require_free(path: Path, flag: str) -> None:
    """For a report or a model. A pipe or a device loses nothing, and a folder fails later."""
    if os.path.isfile(path) and not (is_free(path) or _OWN_TEXT.match(format_table.head_of(path))):
        raise SettingsError(
            f"{flag} {path} would replace a file that segfcm did not write; "
            "name another, or add --overwrite"
        )


def foreign(path: Path) -> FileProblem:
    return FileProblem(
        f"its output {path} would replace a file that segfcm did not write; "
        "choose another -o, or add --overwrite"
    )


def may_lack_stamp(job: Job, request: Request) -> bool:
    """Whether the job's label map has no room for a stamp, or had none once, and looks like ours.

    Ours has the input's shape, and numbers from 1 with no gap; 0 only where pixels are left out.
    """
    suffix, style = format_table.split_name(job.output)[1], request.labels_as
    if suffix not in (".npy", ".bmp", ".mgz") and (suffix, style) != (".png", "centers"):
        return False
    try:
        with opened(job.input, request.reading) as image, opened(Input(job.output)) as saved:
            reading.check_memory(saved, request.max_memory)
            sizes = [sorted(n for n in s.shape if n > 1) for s in (image, saved)]
            if suffix == ".png":  # 16-bit color
                return sizes[0] == sizes[1] and saved.dtype == np.uint16 and saved.size("c") == 3
            if sizes[1] not in (sizes[0], sorted(n for n in image.label_shape if n > 1)):
                return False
            found = np.unique(saved.with_indices().read()[0]).tolist()
            if style in ("gray", "centers"):
                return len(found) <= 1 + request.expected_classes * max(image.size("c"), 3)
            if saved.dtype != np.min_scalar_type(int(found[-1])):
                return False
            if found[0] == 0 and not (request.named_mask or "mask" in job.companions):
                values, visible = image.read()
                if visible is None and np.isfinite(values).all():
                    return False
    except (FileProblem, ValueError, OverflowError):
        return False
    return bool(request.model) or found[-1] == len(found) - (found[0] == 0)
