"""NIfTI, MGZ and MINC, through nibabel. Their first three axes are called x, y and z."""

import gzip
import io
import json
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from segfcm._io.options import is_length, unit_factor
from segfcm._io.source import STAMP, FileProblem, Format, Output, Source, from_canonical, stamp_text

Array = np.ndarray
_UNITS = {"meter": "m", "micron": "µm"}
_SPACE_FIELDS = (
    *("pixdim", "xyzt_units", "qform_code", "sform_code", "srow_x", "srow_y", "srow_z"),
    *("quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
)


def read(file: IO[bytes], kind: str) -> Source:
    """`kind` names a nibabel class, and `Pair` a header with its pixels in a second file."""
    import nibabel

    zipped = file.read(2) == b"\x1f\x8b"
    file.seek(0)
    stream: Any = gzip.GzipFile(fileobj=file) if zipped else file
    others = []
    if kind == "Pair":
        image = nibabel.load(file.name)
        others = [Path(image.file_map["image"].filename)]
    elif kind == "Minc1" and b"image" not in stream.read(1 << 20):
        raise FileProblem("it is a NetCDF file, but no MINC image; save it as NetCDF-4 or TIFF")
    else:
        stream.seek(0)
        holder = nibabel.FileHolder(
            filename=getattr(file, "name", None) if kind == "Minc2" else None
        )
        holder.fileobj = None if holder.filename else stream
        image = getattr(nibabel, f"{kind}Image").from_file_map({"image": holder}, mmap=False)
    shape = tuple(map(int, image.shape))
    dtype = image.get_data_dtype()
    time_first = kind.startswith("Minc") and len(shape) == 4
    if time_first:
        shape = (*shape[1:], shape[0])
    colors = len(dtype.names or ())

    def load() -> Array:
        values = np.asarray(image.dataobj)
        if zipped:
            _read_to_checksum(stream)
        for path in (path for path in others if path.suffix == ".gz"):
            with gzip.open(path) as pixels:
                _read_to_checksum(pixels)
        if colors:
            return np.stack([values[name] for name in dtype.names[:3]], axis=-1)
        return np.moveaxis(values, 0, -1) if time_first else values

    header = image.header if isinstance(image.header, nibabel.Nifti1Header) else None
    unit = "mm"
    record = None
    if header is not None:
        unit = _UNITS.get(header.get_xyzt_units()[0] if header["xyzt_units"] % 8 < 4 else "", "mm")
        if header["descrip"].item().startswith(STAMP.encode()):
            record = header.extensions[0].get_content().decode() if header.extensions else ""
            # ITK's programs keep the description, and drop the extensions.
            if not record and (labels := header["descrip"].item().decode().split()[2:]):
                record = stamp_text({"labels": labels[0]})
    scaled = (getattr(image.dataobj, "slope", 0), getattr(image.dataobj, "inter", 0)) != (1, 0)
    return Source(
        shape + (3,) * bool(colors),
        np.dtype(np.uint8 if colors else np.result_type(dtype, float) if scaled else dtype),
        "xyztccc"[: len(shape)] + "c" * bool(colors),
        load,
        guess="its fourth axis is taken to be time" if len(shape) > 3 and shape[3] > 1 else None,
        spacing=dict(zip("xyz", np.linalg.norm(image.affine[:3, :3], axis=0), strict=True)),
        unit=unit,
        geometry={"affine": image.affine, "nifti_header": header, "voxel_order": True},
        record=record,
        files=tuple(others),
    )


def _read_to_checksum(stream: Any) -> None:
    """It lies at the end of a gzip stream, which nibabel has no need to reach."""
    try:
        while stream.read(1 << 24):
            pass
    except gzip.BadGzipFile as error:
        if not str(error).startswith("Not a gzipped file"):  # bytes after a sound stream
            raise


def write(file: IO[bytes], output: Output, suffix: str) -> None:
    """Write with the channels on the last axis."""
    import nibabel

    values = output.in_colors().values
    like = output.like
    axes = like.label_axes
    shape = like.label_shape
    if not like.geometry.get("voxel_order"):
        ndim = 4 if like.size("t") > 1 else 3 if "affine" in like.geometry or "z" in axes else 2
        axes = "xyzt"[:ndim]
        shape = like.extent[::-1][:ndim]
    if len(values) > 1 or output.leading:
        padding = max(3 - len(axes), 0)
        axes = axes + "t" * padding + "c"
        shape = (*shape, *[1] * padding, len(values))
    data = from_canonical(values, axes, shape)
    if suffix == ".mgz":
        if data.ndim > 4:
            raise FileProblem("an MGZ file holds at most 4 axes; write .nii.gz")
        known = data.dtype in (np.uint8, np.int16, np.float32)
        wider = np.float32 if data.dtype.kind == "f" else np.int32
        image = nibabel.MGHImage(data if known else data.astype(wider), like.affine("mm"))
    else:
        image = _nifti(data, like, output.record)
    encoded = io.BytesIO()
    image.to_file_map({"image": nibabel.FileHolder(fileobj=encoded)})
    zipped = suffix != ".nii"
    file.write(gzip.compress(encoded.getbuffer(), 1, mtime=0) if zipped else encoded.getbuffer())


def _nifti(data: Array, like: Source, record: str | None) -> Any:
    import nibabel

    unit = like.unit  # NIfTI has three
    if is_length(unit) and unit not in ("m", "mm", "µm"):
        unit = "µm" if unit_factor(unit, "mm") < 1 else "mm"
    affine = like.affine(unit)
    kind = nibabel.Nifti2Image if max(data.shape) > 32_767 else nibabel.Nifti1Image
    image = kind(data, affine, dtype=data.dtype)
    if (original := like.geometry.get("nifti_header")) is not None:
        # Viewers differ on whether the qform or the sform wins, so both are kept as they were.
        for name in _SPACE_FIELDS:
            image.header[name] = original[name]
        image = kind(data, None, image.header)
    else:
        image.set_qform(affine, "scanner")
        image.set_sform(affine, "scanner")
        names = {"mm": "mm"} | {ours: theirs for theirs, ours in _UNITS.items()}
        image.header.set_xyzt_units(names.get(unit or "", "unknown"))
    image.header["descrip"] = (
        "" if record is None else f"{STAMP} {json.loads(record or '{}').get('labels', '')}".strip()
    )
    if record:
        image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", record.encode()))
    return image


def _format(name: str, magic: bytes, kind: str, *suffixes: str, **more: Any) -> Format:
    return Format(name, magic, suffixes, partial(read, kind=kind), ".nii.gz", **more)


_WRITERS = {suffix: partial(write, suffix=suffix) for suffix in (".nii", ".nii.gz", ".mgz")}
FORMATS = (
    _format(
        "NIfTI",
        rb".{344}n\+1\0",
        "Nifti1",
        ".nii",
        ".nii.gz",
        zipped=True,
        writers=_WRITERS,
        precedence=1,
    ),
    _format("NIfTI-2", rb".{4}n\+2\0", "Nifti2", ".nii", ".nii.gz", zipped=True, precedence=1),
    _format(
        "Analyze",
        rb"\x5c\x01\0\0|\0\0\x01\x5c",
        "Pair",
        ".hdr",
        ".hdr.gz",
        zipped=True,
        needs_suffix=True,
        precedence=2,
    ),
    _format("MGH", rb"\0\0\0\x01(\0\0..){4}\0\0\0[\0-\x0a]", "MGH", ".mgz", ".mgh", zipped=True),
    _format("MINC", rb"CDF[\x01\x02]", "Minc1", ".mnc", ".mnc.gz", zipped=True, needs_suffix=True),
    _format("MINC 2", rb"\x89HDF", "Minc2", ".mnc", needs_suffix=True),
)
