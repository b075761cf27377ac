"""HDF5, through h5py. `FILE/PATH` names one of its arrays."""

import json
import re
from collections.abc import Iterator
from functools import partial
from itertools import cycle
from pathlib import Path
from typing import IO, Any

import numpy as np

from segfcm._io.formats import medical
from segfcm._io.options import AxisSizes, in_one_unit, unit_symbol
from segfcm._io.source import FileProblem, Format, Source, guess_axes, path_of

Array = np.ndarray
_MOST_LISTED, _IMARIS = 8, "DataSet/ResolutionLevel 0"
_FILTERS = {307: "bzip2", 32001: "Blosc", 32004: "LZ4", 32008: "bitshuffle", 32015: "Zstandard"}
_LETTERS = {"channel": "c", "channels": "c", "band": "c", "time": "t"}


def read(file: IO[bytes], member: str | None = None) -> Source:
    import h5py

    # By its path where it has one, so that links to other files can be followed.
    root = h5py.File(path_of(file) or file, "r", locking=False)
    if "minc-2.0" in root and not member:
        return medical.read(file, "Minc2")
    if _IMARIS in root and (not member or member.endswith("/Data")):
        return _imaris(root, member)
    array = root.get(member or "/")
    if not isinstance(array, h5py.Dataset):
        names = _images(root if array is None else array)
        if array is None or len(names) != 1:
            cause = f"it holds no {member}" if array is None else f"it holds {len(names)} images"
            listed = ", ".join(names[:_MOST_LISTED]) + (
                ", ..." if len(names) > _MOST_LISTED else ""
            )
            way = f"name one as FILE/PATH, of {listed}" if names else "give a file that has one"
            raise FileProblem(f"{cause}; {way}")
        array = root[names[0]]
    axes, guess = _axes(array)
    spacing, unit = _spacing(array.attrs, axes.replace("c", "").replace("t", ""))
    _check_filters(array)
    return Source(
        array.shape,
        array.dtype,
        axes,
        lambda: array[...],
        lambda: array,
        decode=partial(_decoded, array),
        guess=guess,
        spacing=spacing,
        unit=unit,
        files=(*_linked(array), *[Path(array.file.filename)] * (array.file != root)),
    )


def _decoded(array: Any, values: Array) -> tuple[Array, Array | None]:
    """BigDataViewer's unsigned numbers, and NetCDF's missing and packed ones."""
    notes = array.attrs
    if values.dtype == np.int16 and re.fullmatch(r"/t\d{5}/s\d+/\d+/cells", array.name):
        return values.view(np.uint16), None
    missing = [n for key in ("_FillValue", "missing_value") for n in np.ravel(notes.get(key, ()))]
    visible = np.asarray(~np.isin(values, missing).any(axis=0)) if missing else None
    if "scale_factor" in notes or "add_offset" in notes:
        scale = np.ravel(notes.get("scale_factor", 1))[0]
        offset = np.ravel(notes.get("add_offset", 0))[0]
        values = values * float(scale) + float(offset)
    return values, visible


def _check_filters(array: Any) -> None:
    from h5py import h5z

    layout = array.id.get_create_plist()
    for code, _, _, name in map(layout.get_filter, range(layout.get_nfilters())):
        if not h5z.filter_avail(code):
            raise FileProblem(
                f"it needs HDF5's filter {_FILTERS.get(code, _text(name))} ({code}); point "
                "HDF5_PLUGIN_PATH at the plugins of hdf5plugin, or save it with gzip"
            )


def _linked(array: Any) -> Iterator[Path]:
    """The files that hold its pixels. HDF5 would read a missing virtual part as zeros."""
    import h5py

    own = Path(array.file.filename)
    yield from (Path(name) for name, _, _ in array.external or ())
    for part in array.virtual_sources() if array.is_virtual else ():
        name = own.name if part.file_name == "." else part.file_name
        tried = own.parent / name, Path(name), own.parent / Path(name).name
        if path := next(filter(Path.is_file, tried), None):
            with h5py.File(path, "r", locking=False) as file:
                if part.dset_name in file:
                    yield path
                    continue
        if "%b" not in name:  # a pattern has as many parts as there are files
            raise FileProblem(f"its virtual part {name}/{part.dset_name} is missing; put it back")


def _imaris(root: Any, member: str | None) -> Source:
    """Its finest level, or one array; without the padding that fills their chunks."""
    if member:
        arrays = [[root[member]]]
    else:
        level = root[_IMARIS]
        times = (level[f"TimePoint {t}"] for t in range(len(level)))
        arrays = [[time[f"Channel {c}/Data"] for c in range(len(time))] for time in times]
    first = arrays[0][0]
    notes = root["DataSetInfo/Image"].attrs
    sizes = [int(_text(first.parent.attrs[f"ImageSize{axis}"])) for axis in "XYZ"]
    ends = [[float(_text(notes[f"Ext{end}{at}"])) for at in range(3)] for end in ("Min", "Max")]
    _check_filters(first)
    return Source(
        (len(arrays), len(arrays[0]), *sizes[::-1]),
        first.dtype,
        "tczyx",
        lambda: np.array([[each[*map(slice, sizes[::-1])] for each in time] for time in arrays]),
        spacing=dict(zip("xyz", np.ptp(ends, axis=0) / sizes, strict=True)),
        unit=unit_symbol(_text(notes.get("Unit", "um"))),
    )


def _text(value: Any) -> str:
    """An attribute, which may be bytes, or an array of single letters."""
    parts = np.ravel(value).tolist()
    is_bytes = all(isinstance(part, bytes) for part in parts)
    return b"".join(parts).decode(errors="replace") if is_bytes else "".join(map(str, parts))


def _images(group: Any) -> list[str]:
    """The paths of the arrays of numbers that have at least two axes."""
    found = []

    def visit(_: str, node: Any) -> None:
        if len(getattr(node, "shape", None) or ()) > 1 and node.dtype.kind in "biuf":
            found.append(node.name.lstrip("/"))

    group.visititems(visit)
    return found


def _axes(array: Any) -> tuple[str, str | None]:
    """As ilastik names them, or HDF5's own labels, or NetCDF's dimensions."""
    if "MATLAB_class" in array.attrs:  # it writes its axes in reverse
        further = "" if array.ndim < 3 else "ttzc" if array.shape[-3] <= 4 else "tttz"
        return (further + "xy")[-array.ndim :], "it is from MATLAB" if further else None
    if "axistags" in array.attrs:
        names = [axis["key"] for axis in json.loads(array.attrs["axistags"])["axes"]]
    else:
        names = [d.label or (d[0].name.rpartition("/")[2] if len(d) else "") for d in array.dims]
    letters = [_LETTERS.get(name.lower(), name.lower()) for name in names]
    is_named = len(set(letters) & set("ctzyx")) == array.ndim
    return ("".join(letters), None) if is_named else guess_axes(array.shape)


def _spacing(notes: Any, axes: str) -> AxisSizes:
    """Fiji writes `element_size_um`, ilastik its axes' tags, and others a `spacing` and units."""
    for key in ("element_size_um", "spacing", "voxel_size", "resolution"):
        if (sizes := np.ravel(notes.get(key, ()))).size and sizes.dtype.kind in "iuf":
            is_fiji = key == "element_size_um"
            named = (
                ["µm"]
                if is_fiji
                else [*map(_text, np.ravel(notes.get("unit", notes.get("units", ""))))]
            )
            order = ("zyx" if is_fiji else axes)[::-1]
            own = sizes.tolist()[::-1] * (len(order) if sizes.size == 1 else 1)
            return in_one_unit(dict(zip(order, zip(own, cycle(named[::-1])), strict=False)))
    tags = json.loads(notes.get("axistags", "{}")).get("axes", ())[::-1]
    symbols = json.loads(notes.get("axis_units", "{}"))
    sized = (tag for tag in tags if tag["key"] in axes and tag.get("resolution"))
    return in_one_unit({t["key"]: (t["resolution"], symbols.get(t["key"])) for t in sized})


_SUFFIXES = (".h5", ".hdf5", ".hdf", ".ims")
_MAGIC = rb"(.{512})?\x89HDF"
FORMATS = (Format("HDF5", _MAGIC, _SUFFIXES, read, ".tif", needs_suffix=True, members=True),)
