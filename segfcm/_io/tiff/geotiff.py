"""A GeoTIFF's pixel size on the ground, and the pixels that its compression marks as no data."""

import math
from typing import Any

import numpy as np

from segfcm._io.source import Source
from segfcm._io.units import Spacing

MERCATOR = "its Mercator projection"
_SCALE, _TIE_POINTS, _TRANSFORMATION, _LERC = 33550, 33922, 34264, 34887
_UNITS = {9001: "m", 9002: "ft", 9003: "ft"}  # the two feet differ by two millionths
_MERCATOR_CODES, _MERCATOR_METHOD, _EARTH_RADIUS = (3857, 3395, 3785), 7, 6_378_137
# GeoTIFF 1.1 leaves the unit to the EPSG code. These are UTM on WGS 84, ETRS89 and NAD83.
_IN_METERS = {
    *range(32601, 32662),
    *range(32701, 32762),
    *range(25828, 25839),
    *range(26901, 26924),
}


def spacing(page: Any) -> Spacing:
    scale = page.tags.valueof(_SCALE)
    if not scale and (matrix := page.tags.valueof(_TRANSFORMATION)):
        across, down = np.reshape(matrix, (4, 4))[:2, :2].T
        width = float(np.hypot(*across))
        scale = width, abs(np.linalg.det([across, down])) / (width or 1)  # so that areas are right
    if not scale:
        return {}, None
    keys = page.geotiff_tags or {}
    is_metric = keys.get("ProjectedCSTypeGeoKey") in (*_IN_METERS, *_MERCATOR_CODES)
    unit = _UNITS.get(keys.get("ProjLinearUnitsGeoKey", 9001 * is_metric))
    return {"x": scale[0], "y": abs(scale[1])}, unit if keys.get("GTModelTypeGeoKey") == 1 else None


def warnings(page: Any) -> tuple[str, ...]:
    tie, scale = (page.tags.valueof(code) for code in (_TIE_POINTS, _SCALE))
    keys = (page.geotiff_tags or {}) if tie and scale else {}
    is_named = keys.get("ProjectedCSTypeGeoKey") in _MERCATOR_CODES
    if not (is_named or keys.get("ProjCoordTransGeoKey") == _MERCATOR_METHOD):
        return ()
    northing = tie[4] + (tie[1] - page.imagelength / 2) * scale[1]
    excess = math.cosh(min(abs(northing) / _EARTH_RADIUS, 20)) ** 2
    said = f"{MERCATOR} makes areas {excess:.2f} times too large; reproject it, as with gdalwarp"
    return (said,) * (excess > 1.02)


def lerc_mask(page: Any) -> Source | None:
    """tifffile reads the pixels that LERC leaves out as zeros."""
    if page.compression != _LERC:
        return None

    def load() -> np.ndarray:
        from imagecodecs import lerc_decode

        height = page.tilelength or page.rowsperstrip
        width = page.tilewidth or page.imagewidth
        rows, columns = -(-page.imagelength // height), -(-page.imagewidth // width)
        valid, file = np.ones((rows * height, columns * width), bool), page.parent.filehandle
        for data, at in file.read_segments(page.dataoffsets, page.databytecounts):
            if data and (masks := lerc_decode(data, masks=True)[1]) is not None:
                own, (row, column) = (
                    masks.reshape(-1, *masks.shape[-2:]).all(axis=0),
                    divmod(at % (rows * columns), columns),
                )
                valid[row * height :, column * width :][: own.shape[0], : own.shape[1]] &= own
        return valid[: page.imagelength, : page.imagewidth]

    return Source((page.imagelength, page.imagewidth), np.dtype(bool), "yx", load)
