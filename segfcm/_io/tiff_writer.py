"""Writing TIFF, in the flavor that keeps the input's axes and geometry."""

from typing import IO, Any

import numpy as np

from segfcm._io.source import STAMP, Output, Source, from_canonical

Array = np.ndarray


def write(file: IO[bytes], output: Output) -> None:
    """`leading` channels come first; three others are colors."""
    import tifffile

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
    if flavor:
        dots, unit = like.geometry["tiff_resolution"]
        options |= {"resolution": dots, "resolutionunit": unit} if min(dots) > 0 else {}
    elif {"x", "y"} <= like.spacing.keys():
        scale, unit = (10, "CENTIMETER") if like.unit == "mm" else (1, "NONE")
        options |= {"resolution": [scale / like.spacing[a] for a in "xy"], "resolutionunit": unit}
    if flavor in ("ome", "imagej") or ("z" in axes and "z" in like.spacing):
        in_order = letters == "".join(letter for letter in "TZCYXS" if letter in letters)
        plain = in_order and values.dtype in (np.uint8, np.uint16, np.float32) and not color
        options |= _imagej(letters, like) if plain and flavor != "ome" else _ome(letters, like)
    if palette is not None:
        table = np.zeros((3, 1 << 8 * values.itemsize), np.uint16)
        table[:, : len(palette)] = palette.T.astype(np.uint16) * 257
        options["colormap"] = table
    if not (palette is not None and options.get("imagej")):
        options["photometric"] = "rgb" if color else "minisblack" if palette is None else "palette"
    tifffile.imwrite(
        file,
        from_canonical(values, axes, shape),
        bigtiff=values.nbytes > 2**32 - 2**26,
        compression=None if options.get("imagej") or values.dtype.kind == "f" else "zlib",
        software="segfcm" if output.record is None else f"{STAMP}: {output.record}",
        extratags=like.geometry.get("tiff_tags"),
        maxworkers=1,
        **options,
    )


def _imagej(letters: str, like: Source) -> dict[str, Any]:
    metadata: dict[str, Any] = {"axes": letters}
    if like.unit:
        metadata["unit"] = like.unit.replace("µ", "u").encode("ascii", "backslashreplace").decode()
    if "z" in like.spacing:
        metadata["spacing"] = like.spacing["z"]
    options: dict[str, Any] = {"imagej": True, "metadata": metadata}
    if "tiff_flavor" not in like.geometry:
        options |= {
            "resolution": [1 / step for step in like.steps[:0:-1]],
            "resolutionunit": "NONE",
        }
    return options


def _ome(letters: str, like: Source) -> dict[str, Any]:
    metadata: dict[str, Any] = {"axes": letters}
    for axis, size in like.spacing.items():
        metadata[f"PhysicalSize{axis.upper()}"] = size
        metadata[f"PhysicalSize{axis.upper()}Unit"] = like.unit or "pixel"
    return {"ome": True, "metadata": metadata}
