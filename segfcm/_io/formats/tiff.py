"""TIFF, read in any flavor, and written in the one that keeps the input's axes and geometry."""

import io
import logging
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from segfcm._io.formats.tiff_metadata import (
    NO_DATA,
    alpha_bands,
    calibration_warnings,
    channel_names,
    color_table,
    decoder,
    lerc_mask,
    map_warnings,
    pixel_spacing,
)
from segfcm._io.options import is_length
from segfcm._io.source import STAMP, FileProblem, Format, Output, Source, as_stored, from_canonical

Array = np.ndarray
_ORIENTATION, _SOFTWARE = 274, 305
# Orientation, then GeoTIFF's pixel scale, tie points, transformation, keys, numbers and text.
_CARRIED_TAGS = (274, 33550, 33922, 34264, 34735, 34736, 34737)
_JPEG = (6, 7)
_OF_A_SLIDE = r"(?i)(label|macro|overview|thumbnail)( image)?"  # images that are no scenes


_SUFFIXES = (".tif", ".tiff", ".btf", ".tf8", ".lsm", ".svs")


def write(file: IO[bytes], output: Output) -> None:
    """`leading` channels come first; three others are colors."""
    import tifffile

    if output.values.dtype == bool:
        _write_group_4(file, output)
        return
    values = output.values
    like = output.like
    palette = output.palette
    leading = output.leading
    flavor = like.geometry.get("tiff_flavor")
    axes = like.label_axes
    shape = like.label_shape
    if not (flavor and axes.endswith("yx") and len(set(axes)) == len(axes)):
        kept = [(a, n) for a, n in zip("tzyx", like.extent, strict=True) if n > 1 or a in "yx"]
        axes = "".join(a for a, _ in kept)
        shape = tuple(n for _, n in kept)
    color = len(values) == 3 and not leading
    if color:
        axes = axes + "c"
        shape = (*shape, 3)
    elif len(values) > 1 or leading:
        axes = "c" + axes
        shape = (len(values), *shape)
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
        dots = [each / 2.54 for each in like.dpi]
        unit = "CENTIMETER"
    else:
        dots = [1 / like.spacing.get(axis, np.inf) for axis in "xy"]
        unit = "NONE"
    return (
        {"resolution": dots, "resolutionunit": unit} if 0 < min(dots) <= max(dots) < 2**32 else {}
    )


def _needs_unit(like: Source) -> bool:
    """Whether it has a unit in which the resolution tags would not give its pixel size back."""
    return is_length(like.unit) and like.unit != "mm"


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
    page = Image.fromarray(output.values[0, 0, 0])
    encoded = io.BytesIO()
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


def read(file: IO[bytes], page: int | None = None) -> Source:
    """Its largest image; or the scene, or else the page, with this number from 1."""
    import tifffile

    with _complaints_raised():
        tiff = tifffile.TiffFile(file)
        every = tiff.series
        scenes = _scenes(tiff)
        if len(scenes) > 1:
            every = [scenes[(page or 1) - 1]]
        elif page:
            every = [tifffile.TiffPageSeries([_pages(tiff)[page - 1]])]
    whole = [series for series in every if not series.keyframe.is_reduced] or every
    masks = [series for series in whole if series.keyframe.is_mask]
    parts = [series for series in whole if not series.keyframe.is_mask] or masks
    if len(scenes) == 1 and not page:
        parts = scenes
    if not parts:
        raise EOFError("it has no image")
    series = max(parts, key=lambda part: part.size)
    alike = [part for part in parts if (part.shape, part.dtype) == (series.shape, series.dtype)]
    # Pages that were written one by one can each be a series of their own.
    used = alike if not tiff.is_ome and set(series.axes) <= set("YXS") else [series]
    source = _described(_pixels(tiff, used), tiff, series)
    if (left_out := len(parts) - len(used)) and not tiff.is_svs:  # a slide has its label too
        warning = f"only its largest image is used; it holds {left_out} more"
        source = replace(source, warnings=(*source.warnings, warning))
    if masks and masks != parts and (mask := _pixels(tiff, masks[:1])).extent == source.extent:
        source = replace(source, mask=mask)
    if (table := color_table(tiff, series.keyframe)) is None:
        return source
    return replace(source, palette=(table.T, replace(source, decode=as_stored)))


def _scenes(tiff: Any) -> list[Any]:
    """Those of an OME-TIFF. Each file of a set describes the images of all."""
    return [
        series
        for series in (tiff.series if tiff.is_ome else ())
        if any(page and page.parent is tiff for page in series.pages)
        and not (series.keyframe.is_reduced or series.keyframe.is_mask)
        and not re.fullmatch(_OF_A_SLIDE, series.name or "")
    ]


def count_scenes(file: IO[bytes]) -> int:
    import tifffile

    with _complaints_raised():
        count = len(_scenes(tifffile.TiffFile(file)))
    return count if count > 1 else 0  # or its first page would pass for its one scene


def stamp_and_scenes(path: Path) -> tuple[bool, bool]:
    """Whether it has segfcm's stamp, and whether it may hold scenes. Only one page is read."""
    import tifffile

    with _complaints_raised(), tifffile.TiffFile(path) as tiff:
        return tiff.pages.first.software.partition(": ")[0] == STAMP, bool(tiff.is_ome)


def count_pages(file: IO[bytes]) -> int:
    """1 for a file whose pages are the planes of one image, as its metadata say."""
    import tifffile

    with _complaints_raised():
        tiff = tifffile.TiffFile(file)
        return 1 if tiff.is_ome and set(tiff.series[0].axes) & set("CZ") else len(_pages(tiff))


def _pages(tiff: Any) -> list[Any]:
    pages = (page.aspage() for page in tiff.pages)
    return [page for page in pages if not (page.is_reduced or page.is_mask)]


def _pixels(tiff: Any, used: list[Any]) -> Source:
    """One series, or a stack of several that are alike."""
    series = used[0]
    stacked = len(used) > 1
    shape = (len(used),) * stacked + series.shape
    letters = "I" * stacked + series.axes

    def load() -> Array:
        _check_whole(tiff, used)
        with _complaints_raised():
            arrays = [part.asarray(maxworkers=1) for part in used]
        return np.stack(arrays) if stacked else arrays[0]

    def lazy() -> Any:
        import zarr

        _check_whole(tiff, used)
        arrays = [zarr.open(part.aszarr(level=0, maxworkers=1), mode="r") for part in used]
        return _Stack(arrays) if stacked else arrays[0]

    axes, guess = _axes(letters, shape)
    if series.kind == "shaped" and letters == "SYX" and "axes" not in tiff.shaped_metadata[0]:
        guess = "its planes are marked as colors"
    return Source(shape, series.dtype, axes, load, lazy, guess=guess)


def _described(source: Source, tiff: Any, series: Any) -> Source:
    page = series.keyframe
    (spacing, unit), size_origin = pixel_spacing(tiff, series)
    tags = [tag for code in _CARRIED_TAGS if (tag := page.tags.get(code))]
    stamp, _, record = page.software.partition(": ")
    others = {p.parent for p in series.pages if p} - {tiff} if tiff.is_ome else ()
    return replace(
        source,
        decode=decoder(tiff, page),
        alphas=alpha_bands(page, source.size("c")),
        channel_names=channel_names(tiff, series),
        spacing=spacing,
        unit=unit,
        size_origin=size_origin,
        mask=lerc_mask(page) if source.extent[:2] == (1, 1) else None,
        geometry={
            "tiff_flavor": series.kind or "generic",
            "tiff_resolution": (page.resolution, page.resolutionunit),
            "tiff_tags": [(tag.code, tag.dtype, tag.count, _stored(tag), True) for tag in tags],
        },
        warnings=calibration_warnings(tiff) + map_warnings(page),
        record=record if stamp == STAMP else None,
        lossy=page.compression in _JPEG,
        files=tuple(sorted(Path(other.filehandle.path) for other in others)),
    )


def _stored(tag: Any) -> Any:
    """Text as its very bytes: GeoTIFF's keys count in them, and they need not be ASCII."""
    if not isinstance(tag.value, str):
        return tag.value
    tag.parent.filehandle.seek(tag.valueoffset)
    return tag.parent.filehandle.read(tag.count)


def _axes(letters: str, shape: tuple[int, ...]) -> tuple[str, str | None]:
    """Unnamed axes are z, then channels, then time, from the innermost outward."""
    known = {"X": "x", "Y": "y", "Z": "z", "T": "t", "C": "c", "S": "c", "E": "c", "H": "c"}
    spare = [axis for axis in "zc" if axis not in map(known.get, letters)]
    axes = ""
    guess = None
    for letter, size in zip(letters[::-1], shape[::-1], strict=True):
        if letter in known:
            axes = known[letter] + axes
        elif letter in "QI" and size > 1:
            axes = (spare.pop(0) if spare else "t") + axes
            guess = "it does not name its axes"
        else:
            axes = "t" + axes
    return axes, guess


def _check_whole(tiff: Any, used: list[Any]) -> None:
    """tifffile would fill missing strips and planes with zeros."""
    for page in (page for series in used for page in series.pages):
        if page is None:
            raise FileProblem("some of its planes are missing; keep all files of the set together")
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
        if page.parent is tiff and max(ends, default=math.inf) > tiff.filehandle.size:
            raise EOFError("it ends before its pixels do")


@contextmanager
def _complaints_raised() -> Iterator[None]:
    """tifffile only logs a broken chain of pages, and reads on with those that it has."""
    heard: list[str] = []

    def listen(entry: logging.LogRecord) -> bool:
        heard.append(entry.getMessage())
        return False

    logging.getLogger("tifffile").addFilter(listen)
    try:
        yield
    finally:
        logging.getLogger("tifffile").removeFilter(listen)
    signs = ("invalid page offset", "invalid offset", "corrupted", "failed to reshape")
    if any(sign in message for message in heard for sign in signs):
        raise EOFError("some of its pages are missing")


class _Stack:
    """Arrays that can be sliced as if they were one."""

    def __init__(self, arrays: list[Any]) -> None:
        self._arrays = arrays

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        return np.stack([array[index[1:]] for array in self._arrays[index[0]]])


_WRITERS = {".tif": write, ".tiff": write}
FORMATS = (
    Format("TIFF", rb"II[*+]\0|MM\0[*+]", _SUFFIXES, read, ".tif", _WRITERS, scenes=count_scenes),
)
