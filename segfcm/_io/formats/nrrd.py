"""NRRD, through pynrrd."""

from typing import IO, Any

import numpy as np

from segfcm._io import units, volumes
from segfcm._io.source import STAMP, Format, Output, Source, path_of

_SPATIAL = ("domain", "space", "???", "none")
_TOWARD_LPS = {"r": -1, "l": 1, "a": -1, "p": 1}
_TYPES = {"u1": "uchar|uint8|unsigned char", "i1": "int8|signed char", "f4": "float"}
_TYPES |= {"u2": "ushort|uint16|unsigned short", "i2": "short|int16|signed short"}


def read(file: IO[bytes]) -> Source:
    import nrrd

    header, path = nrrd.read_header(file), path_of(file)
    start, sizes = file.tell(), [int(size) for size in header["sizes"]]

    def load() -> np.ndarray:
        file.seek(start)
        return np.asarray(nrrd.read_data(header, file, path and str(path), index_order="C"))

    directions = header.get("space directions", [None] * len(sizes))
    steps = [None if d is None or np.isnan(d).any() else d for d in directions]
    axes = _axes(header, sizes, steps)
    own = dict(zip(axes, header.get("spacings", ()), strict=False))
    spacing, geometry = {axis: abs(own[axis]) for axis in "xyz" if axis in own}, {}
    named = header.get("space units") or [u for u in header.get("units", ()) if u]
    unit = units.symbol(named[0]) if named else None
    if rows := [
        s[:3] for s, axis in zip(steps, axes, strict=True) if s is not None and axis in "xyz"
    ]:
        space = header.get("space", "").lower()
        words = [word[0] for word in space.split("-")] if "-" in space else list(space)
        signs = np.array([*(_TOWARD_LPS.get(word, 1) for word in [*words, "", ""][:2]), 1])
        signs = signs[: len(rows[0])]
        origin = np.nan_to_num(header.get("space origin", 0 * signs))[:3]
        geometry = volumes.geometry(np.multiply(rows, signs), origin * signs)
        spacing = dict(zip("xyz", np.linalg.norm(rows, axis=1), strict=False))
        unit = unit if named else "mm" if space else None
    name = header.get("data file", header.get("datafile"))
    code = next(
        (c for c, n in _TYPES.items() if header["type"].startswith(tuple(n.split("|")))), "f8"
    )
    return Source(
        tuple(sizes[::-1]),
        np.dtype(code),
        axes[::-1],
        load,
        guess="its fourth axis is taken to be time"
        if axes.endswith("t") and "kinds" not in header
        else None,
        spacing=spacing,
        unit=unit,
        geometry=geometry,
        record=header.get(STAMP),
        files=(path.parent / name,) if path and name else (),
    )


def _axes(header: dict[str, Any], sizes: list[int], steps: list[Any]) -> str:
    """Fastest first. A list is channels, unless it comes last, as a sequence's frames do."""
    spatial, axes = iter("xyz"), ""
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
    data, axes, steps, origin = volumes.laid_out(output, unit)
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
    if units.is_length(unit):
        header["space units"] = [{"µm": "um", "Å": "angstrom"}.get(str(unit), unit)] * len(steps)
    if output.record is not None:
        header[STAMP] = output.record or "{}"
    nrrd.write(file, data, header, compression_level=1, index_order="C")


FORMATS = (Format("NRRD", rb"NRRD000\d", (".nrrd", ".nhdr"), read, ".nrrd", {".nrrd": write}),)
