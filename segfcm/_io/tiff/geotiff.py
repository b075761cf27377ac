"""A GeoTIFF's pixel size on the ground, and the pixels that its compression marks as no data."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from segfcm._io.source import FileProblem, Source
from segfcm._io.units import Spacing

_KEYS, _RASTER_TYPE, _GEOGRAPHIC_SYSTEM, _PROJECTED_SYSTEM = 34735, 1025, 2048, 3072
_PIXEL_IS_POINT, _USER_DEFINED = 2, 32767
_OVERLAY, _EVEN_ENOUGH = 0.1, 1.04  # pixels; and a ratio of areas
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
    stretch = _mercator_stretch(page, 0.5)
    return {"x": scale[0] / stretch, "y": abs(scale[1]) / stretch}, unit if keys.get(
        "GTModelTypeGeoKey"
    ) == 1 else None


def _mercator_stretch(page: Any, height: float) -> float:
    """How much too long Mercator draws lengths, at this share of the way down; 1 on other maps."""
    keys, grid = page.geotiff_tags or {}, grid_of({tag.code: tag.value for tag in page.tags})
    is_named = keys.get("ProjectedCSTypeGeoKey") in _MERCATOR_CODES
    if grid is None or not (is_named or keys.get("ProjCoordTransGeoKey") == _MERCATOR_METHOD):
        return 1.0
    northing = grid[1] @ (page.imagewidth / 2, height * page.imagelength, 1)
    northing -= keys.get("ProjFalseNorthingGeoKey", 0)
    at_equator = keys.get("ProjScaleAtNatOriginGeoKey") or math.cos(
        math.radians(keys.get("ProjStdParallel1GeoKey", 0))
    )
    return float(at_equator * math.cosh(min(abs(northing) / _EARTH_RADIUS / at_equator, 20)))


def warnings(page: Any) -> tuple[str, ...]:
    if not page.is_geotiff:
        return ()
    areas = [_mercator_stretch(page, height) ** 2 for height in (0, 0.5, 1)]
    if max(areas) < _EVEN_ENOUGH * min(areas):
        return ()
    return (
        f"its Mercator projection makes pixels differ in area by {max(areas) / min(areas) - 1:.0%}"
        ", and all get that of the middle; for true areas reproject it, as with gdalwarp",
    )


def grid_of(tags: Mapping[int, Any]) -> np.ndarray | None:
    """From a pixel's (x, y, 1) to the map's, by the values of the tags."""
    if _TRANSFORMATION in tags:
        return np.reshape(tags[_TRANSFORMATION], (4, 4))[np.ix_((0, 1, 3), (0, 1, 3))]
    if _SCALE not in tags or _TIE_POINTS not in tags:
        return None
    (width, height, *_), (x, y, _, east, north, *_) = tags[_SCALE], tags[_TIE_POINTS]
    return np.array([(width, 0, east - x * width), (0, -height, north + y * height), (0, 0, 1)])


def shift_between(source: Source, like: Source) -> tuple[int, int] | None:
    """Where one map's first pixel lies in another (y, x). None unless they are maps that differ."""
    grids, systems = [], set()
    for each in (source, like):
        tags = {tag[0]: tag[3] for tag in each.geometry.get("tiff_tags", ())}
        if (grid := grid_of(tags)) is None:
            return None
        keys = {key: value for key, _, _, value in np.reshape(tags.get(_KEYS, ()), (-1, 4))}
        corner = -0.5 if keys.get(_RASTER_TYPE) == _PIXEL_IS_POINT else 0  # from the tie point
        grids.append(grid @ [(1, 0, corner), (0, 1, corner), (0, 0, 1)])
        systems.add(keys.get(_PROJECTED_SYSTEM, keys.get(_GEOGRAPHIC_SYSTEM, _USER_DEFINED)))
    corners = np.array([(0, 0, 1), (source.size("x"), 0, 1), (0, source.size("y"), 1)]).T
    shifts = (np.linalg.pinv(grids[1]) @ grids[0] @ corners - corners)[:2]
    x, y = shifts[:, 0].round().astype(int).tolist()
    if len(systems - {_USER_DEFINED}) > 1 or np.abs(shifts - [[x], [y]]).max() > _OVERLAY:
        raise FileProblem(
            "it does not overlay the image's pixels; resample it to that grid, as with gdalwarp"
        )
    return None if (y, x) == (0, 0) and source.extent[2:] == like.extent[2:] else (y, x)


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
