"""DICOM: single files, multi-frame files, and series of slices."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from segfcm._io.source import FileProblem, Format, Source

Array = np.ndarray
_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])


def series_in(paths: Sequence[Path]) -> list[list[Path]]:
    """The files of one folder, as series and as single images. Files with no image are dropped."""
    groups: dict[Any, list[tuple[Path, Any]]] = defaultdict(list)
    unreadable = []
    for path in paths:
        try:
            header = _header(path)
            key: Any = path
            if "Rows" not in header:
                kind = header.file_meta.get("MediaStorageSOPClassUID") or header.SOPClassUID
                whole = "SeriesInstanceUID" in header or "FileSetID" in header
                if whole and "Image" not in kind.name:
                    continue
                raise EOFError
            if _frames(header) == 1 and (position := _position(header, 0)) is not None:
                facing = tuple(np.round(_directions(header).ravel(), 2) + 0.0)
                key = (header.get("SeriesInstanceUID"), header.Rows, header.Columns, facing)
                groups[key].append((path, tuple(position)))
            else:
                groups[key].append((path, None))
        except Exception:  # it becomes an input of its own, and fails with its own message
            unreadable.append([path])
    found = []
    for members in groups.values():
        if len({position for _, position in members}) > 1:
            found.append([path for path, _ in members])
        else:
            found += [[path] for path, _ in members]
    return found + unreadable


def read(file: IO[bytes]) -> Source:
    header = _header(file)
    if "Rows" not in header:
        raise FileProblem("it is a DICOM file without an image, or cut short; give an image file")

    def load() -> list[Array]:
        file.seek(0)
        return _planes(file)

    count = _frames(header)
    positions = [_position(header, frame) for frame in range(count)]
    if count > 1 and any(position is None for position in positions):
        source = _stacked(header, np.arange(count)[None], positions[0], None, load)
        moving = "FrameTime" in header or "FrameTimeVector" in header
        axes = source.axes.replace("z", "t") if moving else source.axes
        return replace(source, axes=axes, guess="its frames have no positions")
    return _sorted(header, positions, list(range(count)), load)


def read_series(paths: Sequence[Path]) -> Source:
    # A slice that was exported twice counts once.
    headers = {path: _header(path) for path in paths}
    unique = {
        (header.get("SOPInstanceUID"), tuple(header.ImagePositionPatient)): path
        for path, header in headers.items()
    }
    chosen = list(unique.values())

    def load() -> list[Array]:
        planes = []
        for path in chosen:
            try:
                planes += _planes(path)
            except (ValueError, EOFError, OSError, AttributeError) as error:
                raise FileProblem(
                    f"its slice {path.name} cannot be decoded ({error}); copy that file again"
                ) from None
        return planes

    positions = [_position(headers[path], 0) for path in chosen]
    numbers = [int(headers[path].get("InstanceNumber") or 0) for path in chosen]
    return _sorted(headers[chosen[0]], positions, numbers, load)


def _sorted(
    header: Any, positions: list[Any], numbers: list[int], load: Callable[[], list[Array]]
) -> Source:
    """Planes in order along their normal. Several at each position are time points."""
    if len(positions) == 1:
        return _stacked(header, np.zeros((1, 1), int), positions[0], None, load)
    heights = np.round(np.array(positions) @ np.cross(*_directions(header)), 3)
    levels, repeats = np.unique(heights, return_counts=True)
    if len(set(repeats)) > 1:
        raise FileProblem(
            "some of its slice positions have more images than others; "
            "put each acquisition in a folder of its own"
        )
    order = np.lexsort((numbers, heights)).reshape(len(levels), -1).T
    first, last = positions[order[0, 0]], positions[order[0, -1]]
    step = (last - first) / (len(levels) - 1) if len(levels) > 1 else None
    source = _stacked(header, order, first, step, load)
    if len(levels) > 2 and np.ptp(gaps := np.diff(levels)) > 0.05 * np.median(gaps):
        warning = (
            f"its slices are {gaps.min():.3g} to {gaps.max():.3g} mm apart, so one may be missing; "
            "the label map has their mean spacing"
        )
        return replace(source, warnings=(warning,))
    return source


def _stacked(
    header: Any, order: Array, origin: Any, step: Any, load: Callable[[], list[Array]]
) -> Source:
    """`order` is (t, z): the number of each plane."""
    given = _find(header, "PixelSpacing", "PixelMeasuresSequence") or header.get(
        "ImagerPixelSpacing"
    )
    down, across = map(float, given or (1, 1))
    row, column = _directions(header)
    if step is None:
        thickness = header.get("SpacingBetweenSlices")  # a lone slice has no other, as in ITK
        if not thickness and order.size > 1:
            thickness = _find(header, "SliceThickness", "PixelMeasuresSequence")
        step = np.cross(row, column) * (abs(float(thickness or 1)) or 1)
    affine = np.eye(4)
    affine[:3] = np.transpose(
        [row * across, column * down, step, np.zeros(3) if origin is None else origin]
    )
    color = (
        header.get("SamplesPerPixel", 1) > 1
        or header.get("PhotometricInterpretation") == "PALETTE COLOR"
    )
    sizes = (*order.shape, header.Rows, header.Columns, 3 if color else 1)
    kept = [(axis, int(n)) for axis, n in zip("tzyxc", sizes, strict=True) if n > 1 or axis in "yx"]
    shape = tuple(size for _, size in kept)

    def stack() -> Array:
        planes = load()
        return np.stack([planes[i] for i in order.ravel()]).reshape(shape)

    return Source(
        shape,
        np.dtype(np.uint8 if color else np.float32),
        "".join(axis for axis, _ in kept),
        stack,
        spacing={"x": across, "y": down, "z": abs(float(step @ np.cross(row, column)))},
        unit="mm" if given else None,
        geometry={"affine": _LPS_TO_RAS @ affine},
    )


def _planes(file: Any) -> list[Array]:
    """Each frame in its real units, such as Hounsfield's."""
    import pydicom
    from pydicom import pixels

    data = pydicom.dcmread(file, force=True)
    if "TransferSyntaxUID" not in data.file_meta:
        implicit, little = data.original_encoding
        name = f"{'Im' if implicit else 'Ex'}plicitVR{'Little' if little else 'Big'}Endian"
        data.file_meta.TransferSyntaxUID = getattr(pydicom.uid, name)
    if not any(name in data for name in ("PixelData", "FloatPixelData", "DoubleFloatPixelData")):
        raise EOFError("it ends before its pixels")
    syntax = data.file_meta.TransferSyntaxUID
    try:
        stored = pixels.pixel_array(data)
    except (RuntimeError, NotImplementedError):
        stored = _with_imagecodecs(data, syntax)
    if data.PhotometricInterpretation == "PALETTE COLOR":
        stored = pixels.apply_color_lut(stored, data)[..., :3]
    planes = []
    for frame, plane in enumerate(stored if _frames(data) > 1 else [stored]):
        slope, intercept = (
            float(_find(data, name, "PixelValueTransformationSequence", frame) or default)
            for name, default in (("RescaleSlope", 1), ("RescaleIntercept", 0))
        )
        if data.get("ModalityLUTSequence"):
            plane = pixels.apply_modality_lut(plane, data)
        elif (slope, intercept) != (1, 0):
            plane = (plane * slope + intercept).astype(np.float32 if plane.itemsize <= 2 else float)
        planes.append(plane)
    return planes


def _with_imagecodecs(data: Any, syntax: Any) -> Array:
    """Lossless JPEG and JPEG-LS, which pydicom decodes only with further plugins."""
    import imagecodecs
    import pydicom

    if syntax in pydicom.uid.JPEGLSTransferSyntaxes:
        decode = imagecodecs.jpegls_decode
    elif syntax in pydicom.uid.JPEGTransferSyntaxes:
        decode = imagecodecs.jpeg_decode
    elif syntax in pydicom.uid.JPEG2000TransferSyntaxes:
        decode = imagecodecs.jpeg2k_decode
    else:
        raise FileProblem(f"its pixels ({syntax.name}) cannot be decoded; export it uncompressed")
    frames = pydicom.encaps.generate_frames(data.PixelData, number_of_frames=_frames(data))
    stored = np.stack([decode(frame) for frame in frames])
    if data.PixelRepresentation:
        spare = 8 * stored.itemsize - data.BitsStored
        stored = (stored << spare).view(f"i{stored.itemsize}") >> spare
    return stored if len(stored) > 1 else stored[0]


def _header(file: Any) -> Any:
    import pydicom

    return pydicom.dcmread(file, stop_before_pixels=True, force=True)


def _frames(header: Any) -> int:
    return int(header.get("NumberOfFrames") or 1)


def _find(header: Any, name: str, group: str, frame: int = 0) -> Any:
    """An attribute, which an enhanced file keeps in a group for each frame or for all."""
    for sequence, at in (
        ("PerFrameFunctionalGroupsSequence", frame),
        ("SharedFunctionalGroupsSequence", 0),
    ):
        if len(items := header.get(sequence) or ()) > at and (found := items[at].get(group)):
            return found[0].get(name)
    return header.get(name) if frame == 0 or name != "ImagePositionPatient" else None


def _position(header: Any, frame: int) -> Array | None:
    found = _find(header, "ImagePositionPatient", "PlanePositionSequence", frame)
    return np.array(found, float) if found else None


def _directions(header: Any) -> Array:
    """The direction along a row, and down a column."""
    found = _find(header, "ImageOrientationPatient", "PlaneOrientationSequence")
    return np.array(found or (1, 0, 0, 0, 1, 0), float).reshape(2, 3)


_MAGIC = rb".{128}DICM|\x08\0[\0\x05\x08]\0(.\0\0\0|UL|CS)|\0\x08\0[\0\x05\x08](UL|CS)"
# Its first 128 bytes are free, and may hold a TIFF header.
FORMATS = (Format("DICOM", _MAGIC, (".dcm", ".dicom", ".ima"), read, ".nii.gz", precedence=-1),)
