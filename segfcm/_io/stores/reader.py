"""Reading a Zarr array, or the finest level of an OME-Zarr image."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from segfcm._io import units
from segfcm._io.source import STAMP, FileProblem, Source, guess_axes

_UNKNOWN = "it is OME-Zarr {}, which segfcm does not know; check its axes and its pixel size"


@dataclass(frozen=True)
class Level:
    """One resolution: by axis, the length, a pixel's size, and the first pixel's place."""

    shape: dict[str, int]
    scale: dict[str, float]
    translation: dict[str, float]


def read(path: Path) -> Source:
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
        scale, shift = np.ones(array.ndim), np.zeros(array.ndim)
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
    spacing, unit = units.in_one_unit(sizes)
    channels = ome_notes(group).get("omero", {}).get("channels", ())
    return replace(
        source,
        spacing=spacing,
        warnings=() if re.match(r"0\.[1-6](?!\d)", version) else (_UNKNOWN.format(version[:20]),),
        unit=unit,
        geometry={"ome": (axes, levels, group.metadata.zarr_format)},
        channel_names=tuple(str(channel.get("label", "")) for channel in channels),
    )
