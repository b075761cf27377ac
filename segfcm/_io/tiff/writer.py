"""Writing TIFF, in the flavor that keeps the input's axes and geometry."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from segfcm._io import units
from segfcm._io.source import STAMP, FileProblem, Output, Source, from_canonical
from segfcm._io.tiff.colors import NO_DATA

Array = np.ndarray
_ORIENTATION, _SOFTWARE = 274, 305


def write(file: IO[bytes], output: Output) -> None:
    """`leading` channels come first; three others are colors."""
    import tifffile

    if output.values.dtype == bool:
        _write_group_4(file, output)
        return
    values, like, palette, leading = output.values, output.like, output.palette, output.leading
    flavor = like.geometry.get("tiff_flavor")
    axes, shape = like.label_axes, like.label_shape
    if not (flavor and axes.endswith("yx") and len(set(axes)) == len(axes)):
        kept = [(a, n) for a, n in zip("tzyx", like.extent, strict=True) if n > 1 or a in "yx"]
        axes, shape = "".join(a for a, _ in kept), tuple(n for _, n in kept)
    color = len(values) == 3 and not leading
    if color:
        axes, shape = axes + "c", (*shape, 3)
    elif len(values) > 1 or leading:
        axes, shape = "c" + axes, (len(values), *shape)
    letters = axes.upper().replace("XC", "XS")
    options: dict[str, Any] = {"metadata": {"axes": letters}, "ome": False}
    options |= _resolution(like)
    tags = like.geometry.get("tiff_tags", [])
    if like.is_map:  # as GDAL wants it
        no_data = "nan" if values.dtype.kind == "f" else "0"
        tags = [*tags, (NO_DATA, "s", 0, no_data, True)] if output.has_no_data else tags
        if letters == "CYX" and len(values) > 1:
            options |= {"planarconfig": "separate", "metadata": {"axes": "SYX"}}
    elif flavor in ("ome", "imagej") or ("z" in axes and "z" in like.spacing) or _needs_unit(like):
        in_order = letters == "".join(letter for letter in "TZCYXS" if letter in letters)
        plain = in_order and values.dtype in (np.uint8, np.uint16, np.float32) and not color
        options |= _imagej(letters, like) if plain and flavor != "ome" else _ome(letters, like)
    if palette is not None:
        table = np.zeros((3, 1 << 8 * values.itemsize), np.uint16)
        table[:, : len(palette)] = palette.T.astype(np.uint16) * 257
        options["colormap"] = table
    if not (palette is not None and options.get("imagej")):
        options["photometric"] = "rgb" if color else "minisblack" if palette is None else "palette"
    is_plain = options.get("imagej") and len(letters) > 2  # ImageJ reads such a stack in one piece
    tifffile.imwrite(
        file,
        from_canonical(values, axes, shape),
        bigtiff=values.nbytes > 2**32 - 2**26,
        compression=None if is_plain or values.dtype.kind == "f" else "zlib",
        software=_software(output),
        extratags=tags,
        maxworkers=1,
        **options,
    )


def _software(output: Output) -> str:
    return "segfcm" if output.record is None else f"{STAMP}: {output.record}"


def _resolution(like: Source) -> dict[str, Any]:
    if "tiff_resolution" in like.geometry:
        dots, unit = like.geometry["tiff_resolution"]
    elif like.dpi:
        dots, unit = [each / 2.54 for each in like.dpi], "CENTIMETER"
    else:
        dots, unit = [1 / like.spacing.get(axis, np.inf) for axis in "xy"], "NONE"
    return (
        {"resolution": dots, "resolutionunit": unit} if 0 < min(dots) <= max(dots) < 2**32 else {}
    )


def _needs_unit(like: Source) -> bool:
    """Whether it has a unit in which the resolution tags would not give its pixel size back."""
    return units.is_length(like.unit) and like.unit != "mm"


def _write_group_4(file: IO[bytes], output: Output) -> None:
    from PIL import Image

    if output.values[0, :, :, 0, 0].size > 1:
        raise FileProblem("1-bit files hold pages, not a volume; add --preset page")
    notes = {
        tag[0]: tag[3]
        for tag in output.like.geometry.get("tiff_tags", ())
        if tag[0] == _ORIENTATION
    }
    notes[_SOFTWARE] = _software(output)
    size = {"dpi": output.like.dpi} if output.like.dpi else {}
    page, encoded = Image.fromarray(output.values[0, 0, 0]), io.BytesIO()
    page.save(encoded, "tiff", compression="group4", tiffinfo=notes, **size)
    file.write(encoded.getbuffer())


def join_pages(file: IO[bytes], paths: Sequence[Path]) -> None:
    """Write the pages of several TIFF files as one, without decoding them."""
    from PIL.TiffImagePlugin import AppendingTiffWriter

    with AppendingTiffWriter(joined := io.BytesIO()) as writer:
        for path in paths:
            writer.write(path.read_bytes())
            writer.newFrame()
    file.write(joined.getbuffer())


def _imagej(letters: str, like: Source) -> dict[str, Any]:
    metadata: dict[str, Any] = {"axes": letters}
    if like.unit:
        metadata["unit"] = like.unit.replace("µ", "u").encode("ascii", "backslashreplace").decode()
    if "z" in like.spacing:
        metadata["spacing"] = like.spacing["z"]
    options: dict[str, Any] = {"imagej": True, "metadata": metadata}
    if like.unit or "tiff_resolution" not in like.geometry:
        options |= {"resolution": [1 / s for s in like.steps[:0:-1]], "resolutionunit": "NONE"}
    return options


def _ome(letters: str, like: Source) -> dict[str, Any]:
    metadata: dict[str, Any] = {"axes": letters}
    for axis, size in like.spacing.items():
        metadata[f"PhysicalSize{axis.upper()}"] = size
        metadata[f"PhysicalSize{axis.upper()}Unit"] = like.unit or "pixel"
    return {"ome": True, "metadata": metadata}
