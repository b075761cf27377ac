"""NRRD, through pynrrd."""

import math
import os
import re
from dataclasses import replace
from typing import IO, Any

import numpy as np

from segfcm._io.options import in_one_unit, is_length, unit_factor, unit_symbol
from segfcm._io.orientation import itk_geometry, laid_out, slice_names
from segfcm._io.source import STAMP, Format, Output, Source, path_of

_SPATIAL = ("domain", "space", "???", "none")
Placed = tuple[dict[str, float], str | None, dict[str, Any]]  # spacing, unit and geometry
_TOWARD_LPS = dict.fromkeys(("right-anterior-superior", "ras", "rast"), (-1, -1, 1))
_TOWARD_LPS |= dict.fromkeys(("left-anterior-superior", "las", "last"), (1, -1, 1))
_FIELDS = ("spacings", "units", "axis mins", "centerings")
_IN_ASCII = str.maketrans(dict.fromkeys("µμ\udcb5", "u") | dict.fromkeys("Å\u212b\udcc5", "A"))
_TYPES = {"u1": "uchar|uint8|unsigned char", "i1": "int8|signed char", "f4": "float"}
_TYPES |= {"u2": "ushort|uint16|unsigned short", "i2": "short|int16|signed short"}


def read(file: IO[bytes]) -> Source:
    import nrrd

    (header, names) = _header(file)
    path = path_of(file)
    start = file.tell()
    sizes = [int(size) for size in header["sizes"]]

    def load() -> np.ndarray:
        file.seek(start)
        if len(names) < 2:
            return np.asarray(nrrd.read_data(header, file, path and str(path), index_order="C"))
        part = header | {"dimension": 1, "sizes": np.array([math.prod(sizes) // len(names)])}
        each = (nrrd.read_data(part | {"data file": name}, file, str(path)) for name in names)
        return np.concatenate([*each]).reshape(sizes[::-1])

    directions = header.get("space directions", [None] * len(sizes))
    steps = [None if d is None or np.isnan(d).any() else d for d in directions]
    axes = _axes(header, sizes, steps)
    rows = [s[:3] for s, axis in zip(steps, axes, strict=True) if s is not None and axis in "xyz"]
    spacing, unit, geometry = _in_space(header, rows) if rows else _along_axes(header, axes)
    code = next(
        (c for c, n in _TYPES.items() if header["type"].startswith(tuple(n.split("|")))), "f8"
    )
    is_guessed = axes.endswith("t") and "kinds" not in header
    source = Source(
        tuple(sizes[::-1]),
        np.dtype(code),
        axes[::-1],
        load,
        guess="its fourth axis is taken to be time" if is_guessed else None,
        spacing=spacing,
        unit=unit,
        geometry=geometry,
        record=header.get(STAMP),
        files=tuple(path.parent / name for name in names) if path else (),
    )
    has_segments = any(re.match(r"Segment\d+_", key) for key in header)
    return _segments(source, header) if has_segments and axes == "cxyz" else source


def _header(file: IO[bytes]) -> tuple[dict[str, Any], list[str]]:
    """With the names of its data files. pynrrd reads neither lists of those, nor µ or Å."""
    import nrrd

    lines = []
    names = list[str]()
    while line := file.readline().decode("utf-8", "surrogateescape").rstrip():
        field, _, value = line.partition(": ")
        if field in ("data file", "datafile"):
            is_list = re.fullmatch(r"LIST( \d)?", value)
            listed = os.fsdecode(file.read()).splitlines() if is_list else slice_names(value)
            names = [name for name in listed or [value] if name]
        elif field in ("space directions", "space origin", "measurement frame"):
            lines.append(re.sub(r"(?<=[(,]) +| +(?=[,)])", "", line))
        else:
            lines.append(line.translate(_IN_ASCII) if field.endswith("units") else line)
    return nrrd.read_header(lines) | ({"data file": names[0]} if names else {}), names


def _in_space(header: dict[str, Any], rows: list[Any]) -> Placed:
    """From the directions of the spatial axes."""
    space = header.get("space", "").lower()
    named = header.get("space units") or header.get("units")
    count = len(rows[0])
    symbols = [unit_symbol(each) for each in named or ["mm" * bool(space)]]
    unit = next(filter(None, symbols), None)
    signs = _TOWARD_LPS.get(space.removesuffix("-time"), (1, 1, 1))
    factors = np.multiply([unit_factor(own, unit) for own in [*symbols, unit, unit][:3]], signs)[
        :count
    ]
    origin = np.nan_to_num(header.get("space origin", np.zeros(count)))[:3]
    steps = np.multiply(rows, factors)
    spacing = dict(zip("xyz", np.linalg.norm(steps, axis=1), strict=False))
    return spacing, unit, itk_geometry(steps, origin * factors)


def _along_axes(header: dict[str, Any], axes: str) -> Placed:
    """From `spacings`. They give a place only if one is negative, or there are `axis mins`."""
    own = {field: dict(zip(axes, header.get(field, ()), strict=False)) for field in _FIELDS}
    sizes = {a: size for a, size in own["spacings"].items() if a in "xyz" and np.isfinite(size)}
    signed, unit = in_one_unit({a: (size, own["units"].get(a)) for a, size in sizes.items()})
    spacing = {axis: abs(size) for axis, size in signed.items()}
    mins = own["axis mins"]
    if signed.keys() != set(axes) & set("xyz") or (signed == spacing and not mins):
        return spacing, unit, {}
    origin = [
        (mins[a] / sizes[a] + 0.5 * (own["centerings"].get(a) != "node")) * size if mins else 0
        for a, size in signed.items()
    ]
    return spacing, unit, itk_geometry(np.diag([*signed.values()]), np.nan_to_num(origin))


def _segments(layers: Source, header: dict[str, Any]) -> Source:
    """3D Slicer keeps segments that overlap in separate layers, whose values may repeat."""
    count = len({found[0] for key in header if (found := re.match(r"Segment\d+_", key))})

    def load() -> np.ndarray:
        values = layers.load()
        labels = np.zeros(values.shape[:-1], np.uint16)
        for at in range(count):
            layer = values[..., int(header.get(f"Segment{at}_Layer", at))]
            labels[layer == int(header.get(f"Segment{at}_LabelValue", 1))] = at + 1
        return labels

    said = f"its {count} segments in layers count from 1, and where two overlap the later wins"
    shape = layers.shape[:-1]
    dtype = np.dtype(np.uint16)
    return replace(layers, shape=shape, dtype=dtype, axes="zyx", load=load, warnings=(said,))


def _axes(header: dict[str, Any], sizes: list[int], steps: list[Any]) -> str:
    """Fastest first. A list is channels, unless it comes last, as a sequence's frames do."""
    spatial = iter("xyz")
    axes = ""
    has_steps = any(step is not None for step in steps)
    for kind, step in zip(header.get("kinds") or ["domain"] * len(sizes), steps, strict=True):
        if kind.lower() in _SPATIAL and (step is not None or not has_steps):
            is_color = not axes and "kinds" not in header and len(sizes) > 2 and sizes[0] <= 4
            axes += "c" if is_color and not has_steps else next(spatial, "t")
        else:
            axes += "t" if kind == "time" or (kind in ("list", "domain") and "x" in axes) else "c"
    return axes


def write(file: IO[bytes], output: Output) -> None:
    import nrrd

    like = output.like
    unit = "mm" if like.geometry.get("voxel_order") else like.unit  # as ITK reads a NIfTI file
    unit = None if like.unit and not like.pixel_size else unit  # it would serve the depth too
    data, axes, steps, origin = laid_out(output, unit)
    rows = dict(zip("xyz", steps, strict=False))
    header: dict[str, Any] = {"space": "left-posterior-superior"}
    if len(steps) == 2 or not (unit or "affine" in like.geometry):
        header = {"space dimension": len(steps)}
    header |= {
        "space directions": np.array([rows.get(a, np.nan * origin) for a in axes[::-1]]),
        "space origin": origin,
        "kinds": [{"c": "vector", "t": "list"}.get(axis, "domain") for axis in axes[::-1]],
        "encoding": "gzip",
    }
    if is_length(unit):
        header["space units"] = [{"µm": "um", "Å": "angstrom"}.get(str(unit), unit)] * len(steps)
    if output.record is not None:
        header[STAMP] = output.record or "{}"
    nrrd.write(file, data, header, compression_level=1, index_order="C")


FORMATS = (Format("NRRD", rb"NRRD000\d", (".nrrd", ".nhdr"), read, ".nrrd", {".nrrd": write}),)
