"""From a TIFF file's stored numbers to the values that they stand for."""

from collections.abc import Callable
from typing import Any

import numpy as np

Array = np.ndarray
NO_DATA = 42113  # GDAL's tag
_MIN_IS_WHITE, _PALETTE, _CMYK, _CIELAB = 0, 3, 5, 8
_SEPARATE_PLANES, _SEGMENTS_SEEN = 2, 5
_POLYNOMIALS = range(4)  # ImageJ's numbers for calibrations of degree 1 to 4


def color_table(tiff: Any, page: Any) -> Array | None:
    """(3, entries) bytes. In ImageJ a color table is only a way to show the values."""
    if page.photometric != _PALETTE or tiff.is_imagej or (colors := page.colormap) is None:
        return None
    return np.asarray(colors >> 8 if colors.max() > 255 else colors, np.uint8)


def alphas(page: Any, channels: int) -> tuple[int, ...]:
    """Many writers call any fourth band alpha, so one that is full of data is none."""
    samples, extras = page.samplesperpixel, page.extrasamples
    own = [samples - len(extras) + i for i, extra in enumerate(extras) if extra in (1, 2)]
    own = [band for band in own if not _holds_data(page, band)]
    return tuple(i for i in range(channels) if i % samples in own and channels % samples == 0)


def _holds_data(page: Any, band: int) -> bool:
    """In a few strips or tiles. What a mask shows is nearly all opaque, or evenly faint."""
    is_planar = page.planarconfig == _SEPARATE_PLANES
    count = len(page.dataoffsets) // (page.samplesperpixel if is_planar else 1)
    file, seen = page.parent.filehandle, []
    for index in np.unique(np.linspace(0, count - 1, _SEGMENTS_SEEN).astype(int)).tolist():
        index += band * count * is_planar
        if size := page.databytecounts[index]:
            file.seek(page.dataoffsets[index])
            segment = page.decode(file.read(size), index, jpegtables=page.jpegtables)[0]
            seen.append(segment[..., 0 if is_planar else band].ravel()[::7])
    values = np.concatenate(seen or [[0]])
    counts = np.unique(values[values != 0], return_counts=True)[1]
    filled = 0.5 if page.is_geotiff else 0.99  # a map's band has its no-data around it
    return bool(counts.sum() > filled * len(values) and 2 * counts.max() < counts.sum())


def calibration_warnings(tiff: Any) -> tuple[str, ...]:
    is_odd = tiff.is_imagej and tiff.imagej_metadata.get("cf", 0) not in _POLYNOMIALS
    return ("its ImageJ calibration is no polynomial, so the stored values are used",) * is_odd


def decoder(tiff: Any, page: Any) -> Callable[[Array], tuple[Array, Array | None]]:
    """The function for `Source.decode`."""
    kind, top, colors = page.photometric, 2**page.bitspersample - 1, color_table(tiff, page)
    notes, no_data = tiff.imagej_metadata if tiff.is_imagej else {}, page.tags.valueof(NO_DATA)
    terms = (
        [notes.get(f"c{i}", 0) for i in range(notes["cf"] + 2)]
        if notes.get("cf") in _POLYNOMIALS
        else []
    )

    def decode(values: Array) -> tuple[Array, Array | None]:
        visible, is_unsigned = None, values.dtype.kind == "u"
        if no_data is not None:
            is_data = values != float(str(no_data).replace(",", "."))
            is_color = values.dtype == np.uint8 and len(values) in (3, 4)  # pure red has two zeros
            visible = is_data.any(axis=0) if is_color else is_data.all(axis=0)
        if colors is not None:
            values = colors[:, values.astype(np.intp)].reshape(-1, *values.shape[1:])
        elif terms == [-32768, 1] and values.dtype == np.uint16:  # signed numbers
            values = (values ^ 0x8000).view(np.int16)
        elif terms:
            values = np.polynomial.polynomial.polyval(values, terms).astype(np.float32)
        elif kind == _MIN_IS_WHITE and not tiff.is_imagej:  # there, it is an inverting table
            values = (
                top - values if is_unsigned else -values if values.dtype.kind == "f" else ~values
            )
        elif kind == _CMYK and len(values) == 4 and is_unsigned:
            light = (top - values[:3]) * ((top - values[3]) / np.float32(top))
            values = light.round().astype(values.dtype)
        elif kind == _CIELAB and len(values) == 3 and values.dtype == np.uint8:
            values = np.concatenate([values[:1], values[1:].view(np.int8)])
        return values, visible

    return decode
