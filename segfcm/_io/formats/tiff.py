"""TIFF, with its ImageJ, OME and GeoTIFF metadata."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from segfcm._io.source import STAMP, FileProblem, Format, Source, as_stored
from segfcm._io.tiff import colors, geotiff, metadata
from segfcm._io.tiff.writer import write

Array = np.ndarray
# Orientation, then GeoTIFF's pixel scale, tie points, transformation, keys, numbers and text.
_CARRIED_TAGS = (274, 33550, 33922, 34264, 34735, 34736, 34737)
_JPEG = (6, 7)


def read(file: IO[bytes], page: int | None = None) -> Source:
    """Its largest image; or, as an image of its own, the `page` with this number from 1."""
    import tifffile

    if isinstance(page, str):
        raise FileProblem(f"it is a file, and holds no {page}; check the path")
    with _complaints_raised():
        tiff = tifffile.TiffFile(file)
        every = [tifffile.TiffPageSeries([_pages(tiff)[page - 1]])] if page else tiff.series
    whole = [series for series in every if not series.keyframe.is_reduced] or every
    masks = [series for series in whole if series.keyframe.is_mask]
    parts = [series for series in whole if not series.keyframe.is_mask] or masks
    if tiff.is_ome and len(parts) > 1:  # each file of a set describes the images of all
        parts = [s for s in parts if any(p and p.parent is tiff for p in s.pages)] or parts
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
    if (table := colors.color_table(tiff, series.keyframe)) is None:
        return source
    return replace(source, palette=(table.T, replace(source, decode=as_stored)))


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
    series, stacked = used[0], len(used) > 1
    shape, letters = (len(used),) * stacked + series.shape, "I" * stacked + series.axes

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
    (spacing, unit), size_origin = metadata.spacing(tiff, series)
    tags = [tag for code in _CARRIED_TAGS if (tag := page.tags.get(code))]
    stamp, _, record = page.software.partition(": ")
    others = {p.parent for p in series.pages if p} - {tiff} if tiff.is_ome else ()
    return replace(
        source,
        decode=colors.decoder(tiff, page),
        alphas=colors.alphas(page, source.size("c")),
        channel_names=metadata.channel_names(tiff, series),
        spacing=spacing,
        unit=unit,
        size_origin=size_origin,
        mask=geotiff.lerc_mask(page) if source.extent[:2] == (1, 1) else None,
        geometry={
            "tiff_flavor": series.kind or "generic",
            "tiff_resolution": (page.resolution, page.resolutionunit),
            "tiff_tags": [(tag.code, tag.dtype, tag.count, _stored(tag), True) for tag in tags],
        },
        warnings=colors.calibration_warnings(tiff) + geotiff.warnings(page),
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
    axes, guess = "", None
    for letter, size in zip(letters[::-1], shape[::-1], strict=True):
        if letter in known:
            axes = known[letter] + axes
        elif letter in "QI" and size > 1:
            axes, guess = (spare.pop(0) if spare else "t") + axes, "it does not name its axes"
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


_SUFFIXES = (".tif", ".tiff", ".btf", ".tf8", ".lsm", ".svs")
_WRITERS = {".tif": write, ".tiff": write}
FORMATS = (Format("TIFF", rb"II[*+]\0|MM\0[*+]", _SUFFIXES, read, ".tif", _WRITERS, members=True),)
