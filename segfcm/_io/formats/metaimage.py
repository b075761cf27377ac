"""MetaImage: `.mha`, and `.mhd` with its pixels in other files. Lengths are mm by default.

The header is a few lines of text. ITK, its library, would be larger than all other dependencies.
"""

import math
import re
import zlib
from pathlib import Path
from typing import IO

import numpy as np

from segfcm._io.formats.arrays import mapped
from segfcm._io.options import is_length, unit_symbol
from segfcm._io.orientation import itk_geometry, laid_out, slice_names
from segfcm._io.source import STAMP, FileProblem, Format, Output, Source, brief_stamp, path_of

_TYPES = {"CHAR": "i1", "UCHAR": "u1", "SHORT": "i2", "USHORT": "u2", "INT": "i4", "UINT": "u4"}
_TYPES |= {"LONG_LONG": "i8", "ULONG_LONG": "u8", "FLOAT": "f4", "DOUBLE": "f8"}
_TYPES |= {"LONG": "i4", "ULONG": "u4"}
_STAMP_KEY = "SegfcmOutput"
_LONGEST_VALUE = 30_000  # ITK refuses a longer line


def read(file: IO[bytes]) -> Source:
    header: dict[str, str] = {}
    while "ElementDataFile" not in header:
        if not (line := file.readline(1 << 20).decode("utf-8", "surrogateescape")):
            raise EOFError("its header has no end")
        key, value, *_ = *re.split("[=:]", line, maxsplit=1), ""
        header[key.strip()] = value.strip()

    def numbers(*keys: str) -> np.ndarray:
        return np.array(next((header[k].split() for k in keys if k in header), ()), float)

    def is_set(*keys: str) -> bool:
        """The first that it has decides."""
        return next(
            (header[key].lower() in ("true", "t", "1") for key in keys if key in header), False
        )

    sizes = numbers("DimSize").astype(int)
    channels = int(header.get("ElementNumberOfChannels", 1))
    count = len(sizes)
    ndim = min(len(sizes), 3)
    shape = (*sizes[::-1].tolist(), *[channels] * (channels > 1))
    order = ">" if is_set("BinaryDataByteOrderMSB", "ElementByteOrderMSB") else "<"
    dtype = np.dtype(order + _TYPES[header["ElementType"][4:].removesuffix("_ARRAY")])
    files = _data_files(header["ElementDataFile"], file, int(sizes[-1]))
    start = file.tell()
    length = math.prod(shape) * dtype.itemsize
    skip = int(header.get("HeaderSize", 0))
    is_text = "BinaryData" in header and not is_set("BinaryData")
    is_packed = is_set("CompressedData")
    if len(files) == 1 and not files[0].exists() and (zipped := Path(f"{files[0]}.gz")).exists():
        files = [zipped]
        is_packed = True
    if skip > 0 and not files:  # it counts from the start of the file
        start = skip
        skip = 0

    def unpacked(data: bytes) -> bytes:
        if is_packed:
            return zlib.decompress(data[max(skip, 0) :], zlib.MAX_WBITS | 32)
        if is_text:
            return np.array(data.split(), float).astype(dtype).tobytes()
        own = length // max(len(files), 1)
        return data[-own:] if skip < 0 else data[skip : skip + own]

    def load() -> np.ndarray:
        file.seek(start)
        data = b"".join(unpacked(path.read_bytes()) for path in files) or unpacked(file.read())
        return np.frombuffer(data, dtype).reshape(shape)

    is_bare = len(files) < 2 and skip >= 0 and not (is_text or is_packed)
    lazy = mapped(files[0] if files else path_of(file), dtype, skip + start * (not files), shape)
    spacing = numbers("ElementSpacing", "ElementSize")
    directions = numbers("TransformMatrix", "Rotation", "Orientation")
    directions = directions.reshape(count, count) if directions.size else np.eye(count)
    steps = directions * (spacing[:, None] if spacing.size else 1)
    origin = numbers("Offset", "Position", "Origin", "ImagePosition")[:3]
    named = unit_symbol(header.get("DistanceUnits"))
    return Source(
        shape,
        dtype,
        "tttzyx"[6 - count :] + "c" * (channels > 1),
        load,
        lazy if is_bare else None,
        spacing=dict(zip("xyz", abs(spacing), strict=False)),
        unit=(named if is_length(named) else "mm") if spacing.size else None,
        geometry=itk_geometry(steps[:ndim, :ndim], origin) | {"names_unit": named},
        record=header[_STAMP_KEY].removeprefix(f"{STAMP}:") if _STAMP_KEY in header else None,
        files=tuple(files),
    )


def _data_files(value: str, file: IO[bytes], slices: int) -> list[Path]:
    """None for `LOCAL`; else one file, a `LIST` of them, or a pattern with its range."""
    if value.upper() == "LOCAL":
        return []
    if not (path := path_of(file)):
        raise FileProblem("its pixels are in another file; name it, and do not pipe it")
    names = slice_names(value, slices) or [value]
    if value.upper().startswith("LIST") and "." not in value:
        names = [line.strip() for line in file.read().decode().splitlines() if line.strip()]
    return [path.parent / name for name in names]


def write(file: IO[bytes], output: Output) -> None:
    is_kept = output.like.geometry.get("names_unit") == output.like.unit == "µm"  # ITK ignores it
    data, axes, own, origin = laid_out(output, "µm" if is_kept else "mm")
    steps = np.eye(count := len(axes.replace("c", "")))
    steps[: len(own), : len(own)] = own
    spacing = np.linalg.norm(steps, axis=1)
    packed = zlib.compress(data.astype(data.dtype.newbyteorder("<"), copy=False).data, 1)
    name = next(name for name, code in _TYPES.items() if code == data.dtype.str[1:])
    header = {
        "ObjectType": "Image",
        "NDims": count,
        "BinaryData": True,
        "BinaryDataByteOrderMSB": False,
        "CompressedData": True,
        "CompressedDataSize": len(packed),
        "TransformMatrix": steps / spacing[:, None],
        "Offset": np.resize([*origin, 0], count),
        "ElementSpacing": spacing,
        "DimSize": data.shape[:count][::-1],
        "ElementNumberOfChannels": data.shape[-1] if "c" in axes else 1,
        "ElementType": f"MET_{name}",
    }
    header |= {"DistanceUnits": "um"} if is_kept else {}
    if (record := output.record) is not None:
        kept = record if len(record) < _LONGEST_VALUE else brief_stamp(record)
        header[_STAMP_KEY] = f"{STAMP}:{kept}"
    for key, value in (header | {"ElementDataFile": "LOCAL"}).items():
        file.write(f"{key} = {' '.join(map(str, np.ravel(value).tolist()))}\n".encode())
    file.write(packed)


_MAGIC = rb"([^\n\0]*\n){0,12}\s*(ObjectType\s*[=:]\s*Image|NDims\s*[=:]\s*\d)"
FORMATS = (Format("MetaImage", _MAGIC, (".mha", ".mhd"), read, ".mha", {".mha": write}),)
