"""MRC, through mrcfile. Its lengths are in Å, and it holds no directions."""

import gzip
import io
import shutil
import tempfile
import textwrap
from pathlib import Path
from typing import IO, Any

import numpy as np

from segfcm._io.formats.arrays import mapped
from segfcm._io.orientation import itk_geometry
from segfcm._io.source import (
    LPS_TO_RAS,
    STAMP,
    FileProblem,
    Format,
    Output,
    Source,
    brief_stamp,
    from_canonical,
    path_of,
)

_IMOD, _IMOD_AT = 1146047817, 152  # its mark; the word after that says whether bytes are signed
_PLACE = ("nxstart", "nystart", "nzstart", "mapc", "mapr", "maps", "origin", "cellb")
_STACKS_OF_VOLUMES = range(401, 631)  # space groups
_GRID = ("mx", "my", "mz", "cella")


def read(file: IO[bytes]) -> Source:
    from mrcfile import utils
    from mrcfile.mrcinterpreter import MrcInterpreter

    zipped = file.read(2) == b"\x1f\x8b"
    file.seek(0)
    stream: Any = gzip.GzipFile(fileobj=file) if zipped else file
    first = io.BytesIO(stream.read(1024))
    header = MrcInterpreter(first, permissive=True, header_only=True).header.copy()
    dtype = utils.data_dtype_from_header(header)
    offset = header.nbytes + int(header.nsymbt)
    mark, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, _IMOD_AT)
    if dtype == np.int8 and (not flags & 1 if mark == _IMOD else header.dmax > 127):
        dtype = np.dtype(np.uint8)
    shape: tuple[int, ...] = (int(header.nz), int(header.ny), int(header.nx))
    order = [int(header[name]) for name in ("maps", "mapr", "mapc")]
    axes = "".join("xyz"[n - 1] for n in order) if sorted(order) == [1, 2, 3] else "zyx"

    def load() -> np.ndarray:
        stream.seek(offset)
        return np.frombuffer(stream.read(), dtype, np.prod(shape)).reshape(shape)

    path = None if zipped else path_of(file)
    group = int(header.ispg)
    depth = max(int(header.mz), 1)
    guess = None
    if group in _STACKS_OF_VOLUMES and shape[0] % depth == 0:
        shape = (shape[0] // depth, depth, *shape[1:])
        axes = "t" + axes
    elif (group, depth) == (0, 1) or (path and path.suffix.lower() in (".mrcs", ".st")):
        axes = axes.replace("z", "t") if shape[0] > 1 else axes  # separate pictures
    elif group == 0 and shape[0] > 1:  # as many older volumes have
        guess = "its space group is that of separate pictures, and its grid that of a volume"
    cells = [max(int(header[f"m{axis}"]), 1) for axis in "xyz"]
    sizes = np.array(header.cella.item()) / cells
    is_measured = sizes[:2].min() > 0
    steps = np.diag(np.where(sizes > 0, sizes, 1))
    starts = dict(zip(order, (header[f"n{axis}start"] for axis in "zyx"), strict=True))
    origin = np.array(header.origin.item())
    origin = origin if origin.any() else steps @ [starts.get(axis, 0) for axis in (1, 2, 3)]
    text = "".join(label.decode("ascii", "replace") for label in header.label)
    return Source(
        shape,
        dtype,
        axes,
        load,
        mapped(path, dtype, offset, shape),
        guess=guess,
        spacing=dict(zip("xyz", sizes, strict=True)),
        unit="Å" if is_measured else None,
        geometry=itk_geometry(steps, origin) | {"mrc_header": header},
        record=text.removeprefix(STAMP).strip() if text.startswith(STAMP) else None,
    )


def write(file: IO[bytes], output: Output) -> None:
    import mrcfile

    values = output.in_colors().values
    like = output.like
    if len(values) > 1 and (min(like.extent[:2]) > 1 or not output.leading):
        raise FileProblem("an MRC file holds no colors, and at most 4 axes; write .tif or .nrrd")
    original = like.geometry.get("mrc_header")
    axes = like.label_axes if original is not None else "tzyx"
    if like.size("t") == 1 or like.size("z") == 1:
        axes = axes.replace("t" if like.size("t") == 1 and "z" in axes else "z", "")
    shape = tuple(map(like.size, axes))
    if len(values) > 1:
        axes = "c" + axes
        shape = (len(values), *shape)
    data = from_canonical(values, axes, shape)
    narrow = (kind for kind in ("i1", "i2", "u2") if np.array_equal(data.astype(kind), data))
    data = data.astype("f4" if data.dtype.kind == "f" else next(narrow, "f4"), order="C")
    with tempfile.TemporaryDirectory() as folder:  # mrcfile writes only to a path
        with mrcfile.new(path := Path(folder, "image.mrc"), data) as image:
            if axes in ("tyx", "txy"):
                image.set_image_stack()
            _place(image, output)
            _stamp(image.header, output.record)
        with open(path, "rb") as written:
            shutil.copyfileobj(written, file)


def _place(image: Any, output: Output) -> None:
    original = output.like.geometry.get("mrc_header")
    has_its_shape = len(output.values) == 1 and output.like.size("t") == 1
    if original is not None:
        for name in (*_PLACE, *_GRID * has_its_shape):
            image.header[name] = original[name]
    like = output.like
    affine = LPS_TO_RAS @ output.like.affine("Å")
    if original is None or not has_its_shape:
        is_known = [
            bool(like.unit) and (axis in like.spacing or like.size(axis) == 1) for axis in "xyz"
        ]
        image.voxel_size = tuple(np.linalg.norm(affine[:3, :3], axis=0) * is_known)
    if original is None:
        image.header.origin = tuple(affine[:3, 3])


def _stamp(header: Any, record: str | None) -> None:
    """The ten labels can hold where a result came from, but not the result."""
    brief = brief_stamp(record or "", ["made_from"])
    labels = [] if record is None else [STAMP, *textwrap.wrap(brief, 80, break_on_hyphens=False)]
    header.label[:] = [*labels, *[""] * (10 - len(labels))]
    header.nlabl = len(labels)


_SUFFIXES = (".mrc", ".mrcs", ".rec", ".st", ".mrc.gz", ".map.gz")
_SIZES = rb"(.{2}\0\0){3}[\0-\x02\x06\x0c]\0\0\0.{48}([\x01-\x03]\0\0\0){3}"
FORMATS = (
    Format("MRC", rb".{208}MAP[ \0]", _SUFFIXES, read, ".mrc", {".mrc": write}, zipped=True),
    Format("MRC before 2000", _SIZES, _SUFFIXES, read, ".mrc", needs_suffix=True, precedence=3),
)
