"""Zarr and OME-Zarr stores."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from segfcm._io.formats import holds_zarr, labelled_store
from segfcm._io.formats.tiff_metadata import grid_of
from segfcm._io.options import in_one_unit, spelled_out
from segfcm._io.source import GIVEN, STAMP, FileProblem, Source, from_canonical, guess_axes

_UNKNOWN = "it is OME-Zarr {}, which segfcm does not know; check its axes and its pixel size"


Array = np.ndarray
_TIE_POINTS, _GEO_KEYS, _PROJECTED, _GEOGRAPHIC, _USER_DEFINED = 33922, 34735, 3072, 2048, 32767


@dataclass(frozen=True)
class Level:
    """One resolution: by axis, the length, a pixel's size, and the first pixel's place."""

    shape: dict[str, int]
    scale: dict[str, float]
    translation: dict[str, float]


def read_store(path: Path) -> Source:
    if not path.exists():
        raise FileNotFoundError
    node = zarr.open(str(path), mode="r")
    record = node.attrs.get(STAMP)
    if isinstance(node, zarr.Group) and not ome_notes(node).get("multiscales"):
        node = _only_image(node, path)
    source = _of_array(node) if isinstance(node, zarr.Array) else _of_pyramid(node)
    return replace(source, record=record)


def ome_notes(group: Any) -> Any:
    """OME-Zarr 0.5 keeps its metadata under one key; earlier versions at the top."""
    return group.attrs.get("ome", group.attrs)


def _only_image(group: Any, path: Path) -> Any:
    notes = ome_notes(group)
    if wells := notes.get("plate", {}).get("wells"):
        field = path / wells[0]["path"] / "0"
        raise FileProblem(f"it is a plate of {len(wells)} wells; name its fields, as in {field}")
    members = dict(sorted(group.members()))
    names = [
        n for n, m in members.items() if isinstance(m, zarr.Array) or "multiscales" in ome_notes(m)
    ]
    if len(names) != 1:
        holds = f"{len(names)} images" if names else f"{len(members)} further groups"
        example = path / next(iter(names or members), "NAME")
        raise FileProblem(f"it is a group of {holds}; name one, as in {example}")
    return members[names[0]]


def _pixels(array: Any, letters: list[str]) -> Source:
    named = len(set(letters) & set("ctzyx")) == array.ndim
    axes, guess = ("".join(letters), None) if named else guess_axes(array.shape)
    return Source(array.shape, array.dtype, axes, lambda: array[...], lambda: array, guess=guess)


def _of_array(array: Any) -> Source:
    """It has a geometry if segfcm wrote it."""
    notes = array.attrs
    names = getattr(array.metadata, "dimension_names", None) or notes.get("_ARRAY_DIMENSIONS")
    source = _pixels(array, [str(name).lower() for name in names or ()])
    if STAMP not in notes or "spacing" not in notes:
        return source
    geometry: dict[str, Any] = {"affine": np.array(notes["affine"])} if "affine" in notes else {}
    geometry |= {"voxel_order": True} if source.axes.replace("c", "").startswith("xy") else {}
    return replace(source, spacing=notes["spacing"], unit=notes["unit"], geometry=geometry)


def _axes_of(pyramid: Any) -> Any:
    """Version 0.6 has them in the coordinate system to which the finest level leads."""
    if not (systems := pyramid.get("coordinateSystems")):
        return pyramid.get("axes")
    target = pyramid["datasets"][0]["coordinateTransformations"][0].get("output")
    name = target.get("name") if isinstance(target, dict) else target
    return next((each for each in systems if each["name"] == name), systems[0])["axes"]


def _of_pyramid(group: Any) -> Source:
    pyramid = ome_notes(group)["multiscales"][0]
    array = group[pyramid["datasets"][0]["path"]]
    version = str(ome_notes(group).get("version") or pyramid.get("version", "0.4"))
    named = _axes_of(pyramid) or "tczyx"[5 - array.ndim :]
    described = [axis if isinstance(axis, dict) else {"name": axis} for axis in named]
    kinds = {"channel": "c", "time": "t"}
    source = _pixels(array, [kinds.get(a.get("type", ""), a["name"].lower()) for a in described])
    levels = []
    for dataset in (each for each in pyramid["datasets"] if each["path"] in group):
        scale = np.ones(array.ndim)
        shift = np.zeros(array.ndim)
        # From version 0.6 on, the pyramid's own lead to further coordinate systems.
        for holder in (dataset,) if "coordinateSystems" in pyramid else (dataset, pyramid):
            for whole in holder.get("coordinateTransformations", ()):
                for change in whole.get("transformations", [whole]):
                    scale = scale * change.get("scale", 1)
                    shift = shift * change.get("scale", 1) + change.get("translation", 0)
        each = group[dataset["path"]].shape, scale.tolist(), shift.tolist()
        levels.append(Level(*(dict(zip(source.axes, numbers, strict=True)) for numbers in each)))
    axes = dict(zip(source.axes, described, strict=True))
    sizes = {a: (abs(levels[0].scale[a]), axes[a].get("unit")) for a in "xyz" if a in axes}
    spacing, unit = in_one_unit(sizes)
    channels = ome_notes(group).get("omero", {}).get("channels", ())
    return replace(
        source,
        spacing=spacing,
        warnings=() if re.match(r"0\.[1-6](?!\d)", version) else (_UNKNOWN.format(version[:20]),),
        unit=unit,
        geometry={"ome": (axes, levels, group.metadata.zarr_format)},
        channel_names=tuple(str(channel.get("label", "")) for channel in channels),
    )


def is_ome(target: Path, like: Source) -> bool:
    named = target.name.lower().endswith(".ome.zarr") or labelled_store(target)
    return bool(named) or "ome" in like.geometry


def create_array(path: Path, like: Source, sides: Sequence[int], dtype: Any, maps: int = 0) -> None:
    """An empty array in the input's order of axes, after an axis of `maps` if there are some.

    `sides` are those of a chunk, along (t, z, y, x).
    """
    leading = (maps,) * bool(maps)
    axes = like.label_axes
    zarr.create_array(
        str(path),
        shape=leading + like.label_shape,
        chunks=(1,) * len(leading) + tuple(sides["tzyx".index(axis)] for axis in axes),
        dtype=dtype,
        dimension_names=["c"] * len(leading) + list(axes),
        fill_value=np.nan if maps and like.is_map else 0,
        attributes=_geometry_notes(like),
    )


def _in_map_units(like: Source) -> Source:
    """A store's scale places it on the map, whose lengths need not be those on the ground."""
    grid = grid_of({tag[0]: tag[3] for tag in like.geometry.get("tiff_tags", ())})
    if grid is None or like.size_origin == GIVEN:
        return like
    return replace(like, spacing=dict(zip("xy", np.hypot(*grid[:2, :2]), strict=True)))


def _geometry_notes(like: Source) -> dict[str, Any]:
    like = _in_map_units(like)
    notes: dict[str, Any] = {"spacing": like.spacing, "unit": like.unit} if like.spacing else {}
    if origin := _origin(like):
        notes["origin"] = origin
    if "affine" in like.geometry:
        notes["affine"] = like.affine().tolist()
    tags = {tag[0]: tag[3] for tag in like.geometry.get("tiff_tags", ())}
    keys = {
        key: value for key, _, _, value in np.reshape(tags.get(_GEO_KEYS, ()), (-1, 4)).tolist()
    }
    if (code := keys.get(_PROJECTED, keys.get(_GEOGRAPHIC, _USER_DEFINED))) != _USER_DEFINED:
        notes["crs"] = f"EPSG:{code}"
    return notes


def _origin(like: Source) -> dict[str, float]:
    """Where the first pixel lies, if the file says."""
    if "ome" in like.geometry:
        return dict(like.geometry["ome"][1][0].translation)
    if "affine" in like.geometry:
        return dict(zip("xyz", like.affine()[:3, 3].tolist(), strict=True))
    for code, _, _, point, _ in like.geometry.get("tiff_tags", ()):
        if code == _TIE_POINTS:
            return {
                "x": point[3] - point[0] * like.steps[2],
                "y": point[4] + point[1] * like.steps[1],
            }
    return {}


def create_labels(path: Path, target: Path, like: Source, sides: Sequence[int], dtype: Any) -> None:
    """An empty OME-Zarr label image, with each level that its image has. It will go to `target`."""
    like = _in_map_units(like)
    own = Level(dict(zip("tzyx", like.extent, strict=True)), {}, _origin(like))
    if like.is_map and own.translation:  # its rows run south, from the corner of a pixel
        x = own.translation["x"] + like.steps[2] / 2
        y = own.translation["y"] - like.steps[1] / 2
        own = Level(own.shape, {"y": -1}, {"x": x, "y": y})
    described, levels, version = like.geometry.get("ome", ({}, [own], 3))
    letters = [axis for axis in "tzyx" if axis in like.axes or axis in "yx"]
    axes = [described.get(a, {"name": a, "type": "time" if a == "t" else "space"}) for a in letters]
    for axis, letter in zip(axes, letters, strict=True):
        if like.unit and letter in like.spacing:
            axis["unit"] = spelled_out(like.unit)
    # The pixel size may be the user's, and not the file's.
    finest = [like.spacing.get(a, levels[0].scale.get(a, 1.0)) for a in letters]
    stretch = np.abs(np.divide(finest, [levels[0].scale.get(a, 1) for a in letters]))
    datasets = []
    for number, level in enumerate(levels):
        changes = [
            {
                "type": "scale",
                "scale": (stretch * [level.scale.get(a, 1) for a in letters]).tolist(),
            }
        ]
        if any(
            shift := stretch ** bool(described) * [level.translation.get(a, 0) for a in letters]
        ):
            changes.append({"type": "translation", "translation": shift.tolist()})
        datasets.append({"path": str(number), "coordinateTransformations": changes})
    label: dict[str, Any] = {}
    if image := labelled_store(target):
        label = {"source": {"image": "../../"}}
        version = zarr.open(str(image), mode="r").metadata.zarr_format
    pyramid = {"axes": axes, "datasets": datasets}
    layout = dict[str, Any]()
    if version == 2:
        notes = {
            "multiscales": [pyramid | {"version": "0.4"}],
            "image-label": label | {"version": "0.4"},
        }
        layout["chunk_key_encoding"] = {"name": "v2", "separator": "/"}
    else:
        notes = {"ome": {"version": "0.5", "multiscales": [pyramid], "image-label": label}}
        layout["dimension_names"] = [axis["name"] for axis in axes]
    group = zarr.create_group(str(path), zarr_format=version, attributes=notes)
    for number, level in enumerate(levels):
        shape = [level.shape.get(axis, 1) for axis in letters]
        chunks = np.minimum([sides["tzyx".index(axis)] for axis in letters], shape).tolist()
        group.create_array(
            str(number),
            shape=shape,
            chunks=chunks,
            dtype=dtype,
            fill_value=0,
            **layout,
            attributes={"_ARRAY_DIMENSIONS": letters},
        )


def write_box(path: Path, values: Array, box: tuple[slice, ...]) -> None:
    """Write a box of labels (t, z, y, x), or of maps with one more axis before those."""
    node = zarr.open(str(path), mode="r+")
    array = node if isinstance(node, zarr.Array) else node["0"]
    axes = "".join(array.attrs.get("_ARRAY_DIMENSIONS") or array.metadata.dimension_names)
    index = tuple(slice(0, len(values)) if a == "c" else box["tzyx".index(a)] for a in axes)
    array[index] = from_canonical(values, axes, tuple(part.stop - part.start for part in index))


def finish_store(path: Path, record: str) -> None:
    """Fill each coarser level with the nearest labels of the one before, and stamp the store."""
    node = zarr.open(str(path), mode="r+")
    for number in range(1, 0 if isinstance(node, zarr.Array) else len(list(node.array_keys()))):
        fine = node[str(number - 1)]
        coarse = node[str(number)]
        for corner in np.ndindex(coarse.cdata_shape):
            along = zip(corner, coarse.chunks, coarse.shape, fine.shape, strict=True)
            at = [
                (2 * np.arange(i * c, min(i * c + c, n)) + 1) * m // (2 * n) for i, c, n, m in along
            ]
            part = fine[tuple(slice(a[0], a[-1] + 1) for a in at)]
            coarse.blocks[corner] = part[np.ix_(*(a - a[0] for a in at))]
    node.attrs[STAMP] = record


def register_labels(target: Path) -> None:
    """List a label image in its image's group `labels`, if that is where it lies."""
    if image := labelled_store(target):
        version = zarr.open(str(image), mode="r").metadata.zarr_format
        group = zarr.open_group(
            str(target.parent), mode="a", zarr_format=version, use_consolidated=False
        )
        listed = {"labels": list(dict.fromkeys([*ome_notes(group).get("labels", ()), target.name]))}
        group.attrs.update(listed if version == 2 else {"ome": {"version": "0.5"} | listed})
        for folder in takewhile(holds_zarr, target.absolute().parents):
            if zarr.open_group(str(folder), mode="r").metadata.consolidated_metadata:
                zarr.consolidate_metadata(str(folder))  # its readers look nowhere else
