"""DICOM: single files, multi-frame files and series."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from segfcm._io.source import LPS_TO_RAS, FileProblem, Format, Source

Array = np.ndarray
_SAME_DIRECTION = 2e-3  # scanners round their direction cosines
# Attributes, with the functional groups in which an enhanced file keeps them. The first are the
# surest sign of which frame came first.
_TIMES = {"TemporalPositionIdentifier": "", "TemporalPositionIndex": "FrameContentSequence"}
_TIMES |= {"TriggerTime": "", "NominalCardiacTriggerDelayTime": "CardiacSynchronizationSequence"}
_TIMES |= {"FrameReferenceTime": "", "AcquisitionNumber": "", "AcquisitionDate": ""}
_TIMES |= {"FrameAcquisitionDateTime": "FrameContentSequence", "AcquisitionTime": ""}
_TIMES |= {"InstanceNumber": ""}
_ECHOES = {"EchoNumbers": "", "EchoTime": "", "EffectiveEchoTime": "MREchoSequence"}
_SAME_HEIGHT = 0.01  # mm
_UNEVEN_GAPS = 0.05  # of the usual gap
_LEAST_TILT = 0.1  # degrees


# With no preamble it starts as an MRC file does that is 8 pixels wide.
_MAGIC = (
    rb".{128}DICM|(?!.{208}MAP )\x08\0[\0\x05\x08]\0(.\0\0\0|UL|CS)|\0\x08\0[\0\x05\x08](UL|CS)"
)


def planes(file: Any) -> list[Array]:
    """Each frame, in Hounsfield's units for instance. The padding that it declares is NaN."""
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
    found = []
    frames = frames_of(data)
    for frame, plane in zip(frames, stored if len(frames) > 1 else [stored], strict=True):
        slope, intercept = (
            float(frame.find(name, "PixelValueTransformationSequence") or default)
            for name, default in (("RescaleSlope", 1), ("RescaleIntercept", 0))
        )
        padding = _padding(data, plane)
        floats = np.float32 if plane.itemsize <= 2 else float
        if data.get("ModalityLUTSequence"):
            plane = pixels.apply_modality_lut(plane, data)
        elif (slope, intercept) != (1, 0):
            plane = (plane * slope + intercept).astype(floats)
        found.append(plane if padding is None else np.where(padding, np.nan, plane).astype(floats))
    return found


def _padding(data: Any, plane: Array) -> Array | None:
    """Files write a negative limit as signed or as unsigned, so it is read as the pixels are."""
    limits = [data.get(name) for name in ("PixelPaddingValue", "PixelPaddingRangeLimit")]
    if limits[0] is None or plane.ndim > 2:
        return None
    numbers = [int.from_bytes(n, "little") if isinstance(n, bytes) else n for n in limits]
    ends = np.array([n for n in numbers if n is not None]).astype(plane.dtype)
    found = (plane >= ends.min()) & (plane <= ends.max())
    return found if found.any() else None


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
    frames = pydicom.encaps.generate_frames(data.PixelData, number_of_frames=len(frames_of(data)))
    stored = np.stack([decode(frame) for frame in frames])
    # The JPEG decoder turns YBR into RGB itself; the others give what was stored.
    is_converted = decode is imagecodecs.jpeg_decode and syntax.name.find("Lossless") < 0
    if data.PhotometricInterpretation in ("YBR_FULL", "YBR_FULL_422") and not is_converted:
        stored = pydicom.pixels.convert_color_space(stored, "YBR_FULL", "RGB")
    if data.PixelRepresentation:
        spare = 8 * stored.itemsize - data.BitsStored
        stored = (stored << spare).view(f"i{stored.itemsize}") >> spare
    return stored if len(stored) > 1 else stored[0]


def read_header(file: Any) -> Any:
    import pydicom

    return pydicom.dcmread(file, stop_before_pixels=True, force=True)


def frames_of(header: Any) -> list["Frame"]:
    return [Frame(header, number) for number in range(int(header.get("NumberOfFrames") or 1))]


@dataclass(frozen=True, eq=False)
class Frame:
    header: Any
    number: int

    def find(self, name: str, group: str = "") -> Any:
        """An attribute, which an enhanced file keeps in a group for each frame or for all."""
        places = {
            "PerFrameFunctionalGroupsSequence": self.number,
            "SharedFunctionalGroupsSequence": 0,
        }
        for sequence, at in places.items() if group else ():
            if len(items := self.header.get(sequence) or ()) > at and (
                found := items[at].get(group)
            ):
                return found[0].get(name)
        detector = self.header.get("DetectorInformationSequence") or [{}]  # in nuclear medicine
        return self.header.get(name, detector[0].get(name))

    @property
    def directions(self) -> Array:
        """Along a row, and down a column."""
        found = self.find("ImageOrientationPatient", "PlaneOrientationSequence")
        return np.array(found or (1, 0, 0, 0, 1, 0), float).reshape(2, 3)

    @property
    def normal(self) -> Array:
        return np.cross(*self.directions)

    def is_parallel_to(self, other: "Frame") -> bool:
        return bool(np.abs(self.directions - other.directions).max() < _SAME_DIRECTION)

    @property
    def position(self) -> Array | None:
        """None if the file does not say. Older kinds give the first frame's, and offsets."""
        if not (found := self.find("ImagePositionPatient", "PlanePositionSequence")):
            return None
        if not self.number or "PerFrameFunctionalGroupsSequence" in self.header:
            return np.array(found, float)
        if offsets := self.header.get("GridFrameOffsetVector"):
            return np.array(found, float) + self.normal * float(offsets[self.number] - offsets[0])
        if self.header.get("Modality") == "NM" and (gap := self.header.get("SpacingBetweenSlices")):
            slices = self.header.get("SliceVector")
            along = slices[self.number] - 1 if slices else self.number
            return np.array(found, float) + self.normal * float(gap) * along
        return None

    @property
    def is_in_stored_order(self) -> bool:
        """Whether its file's frames are a grid, whose own direction then holds."""
        return "PerFrameFunctionalGroupsSequence" not in self.header and self.number > 0

    @property
    def time(self) -> tuple[float, ...]:
        return self._numbers(_TIMES)

    @property
    def echo(self) -> tuple[float, ...]:
        return self._numbers(_ECHOES)

    def _numbers(self, attributes: dict[str, str]) -> tuple[float, ...]:
        return tuple(_number(self.find(name, group)) for name, group in attributes.items())


def _number(value: Any) -> float:
    try:
        return float(str(value).replace(":", "").partition("+")[0])
    except ValueError:
        return 0.0


def series_in(paths: Sequence[Path]) -> list[list[Path]]:
    """The files of one folder, as series and as single images. Files with no image are dropped."""
    kinds: dict[Any, list[list[tuple[Path, Frame]]]] = defaultdict(list)
    found = []
    for path in paths:
        try:
            if "Rows" not in (header := read_header(path)):
                kind = header.file_meta.get("MediaStorageSOPClassUID") or header.SOPClassUID
                whole = "SeriesInstanceUID" in header or "FileSetID" in header
                if whole and "Image" not in kind.name:
                    continue
                raise EOFError
            frame, *more = frames_of(header)
            if more or frame.position is None:
                found.append([path])
                continue
            groups = kinds[header.get("SeriesInstanceUID"), header.Rows, header.Columns]
            if group := next((g for g in groups if frame.is_parallel_to(g[0][1])), None):
                group.append((path, frame))
            else:
                groups.append([(path, frame)])
        except Exception:  # it becomes an input of its own, and fails with its own message
            found.append([path])
    for members in (group for groups in kinds.values() for group in groups):
        if len({(str(frame.position), frame.echo) for _, frame in members}) > 1:
            found.append([path for path, _ in members])
        else:
            found += [[path] for path, _ in members]
    return found


def read(file: IO[bytes]) -> Source:
    if "Rows" not in (header := read_header(file)):
        raise FileProblem("it is a DICOM file without an image, or cut short; give an image file")

    def load() -> list[Array]:
        file.seek(0)
        return planes(file)

    frames = frames_of(header)
    if not all(frame.is_parallel_to(frames[0]) for frame in frames):
        raise FileProblem(
            "its frames face different ways, as a localizer's do, so they are no volume; "
            "export each as an image of its own"
        )
    if len(frames) > 1 and any(frame.position is None for frame in frames):
        source = _stacked(frames[0], np.arange(len(frames))[None, None], None, load)
        moving = "FrameTime" in header or "FrameTimeVector" in header
        axes = source.axes.replace("z", "t") if moving else source.axes
        return replace(source, axes=axes, guess="its frames have no positions")
    return _sorted(frames, load)


def read_files(paths: Sequence[Path]) -> Source:
    """A series. A slice that was exported twice counts once."""
    each = ((path, Frame(read_header(path), 0)) for path in paths)
    unique = {(f.header.get("SOPInstanceUID"), str(f.position)): (path, f) for path, f in each}

    def load() -> list[Array]:
        found = []
        for path, _ in unique.values():
            try:
                found += planes(path)
            except (ValueError, EOFError, OSError, AttributeError) as error:
                raise FileProblem(
                    f"its slice {path.name} cannot be decoded ({error}); copy that file again"
                ) from None
        return found

    return _sorted([frame for _, frame in unique.values()], load)


def _sorted(frames: list[Frame], load: Callable[[], list[Array]]) -> Source:
    """Planes in order along their normal. Those at one place are echoes, then time points."""
    if len(frames) == 1:
        return _stacked(frames[0], np.zeros((1, 1, 1), int), None, load)
    positions = np.array([frame.position for frame in frames])
    heights = positions @ frames[0].normal
    if frames[-1].is_in_stored_order and heights[-1] < heights[0]:
        heights = -heights
    rising = np.sort(heights)
    levels = rising[np.r_[True, np.diff(rising) > _SAME_HEIGHT]]
    slices = np.searchsorted(levels, heights, "right") - 1
    echoes = np.unique([frame.echo for frame in frames], axis=0, return_inverse=True)[1].ravel()
    if (
        len(set(np.bincount(echoes * len(levels) + slices, None, (echoes.max() + 1) * len(levels))))
        > 1
    ):
        echoes = 0 * echoes  # they go with the place or the time, and are no axis of their own
    if len(set(np.bincount(slices))) > 1:
        raise FileProblem(
            "some of its slice positions have more images than others; "
            "put each acquisition in a folder of its own"
        )
    ranked = sorted(range(len(frames)), key=lambda i: (echoes[i], slices[i], frames[i].time))
    order = np.reshape(ranked, (echoes.max() + 1, len(levels), -1)).swapaxes(1, 2)
    first, last = order[0, 0, [0, -1]]
    step = (positions[last] - positions[first]) / (len(levels) - 1) if len(levels) > 1 else None
    source = _stacked(frames[first], order, step, load)
    return replace(source, warnings=tuple(_warnings(np.diff(levels), step, frames[0].normal)))


def _warnings(gaps: Array, step: Array | None, normal: Array) -> list[str]:
    """Slices that are missing from an even series are an error, since they change its shapes."""
    found = []
    if len(gaps) > 2:
        in_steps = gaps / gaps.min()
        is_wide = in_steps > 1 + _UNEVEN_GAPS
        # A run of wide gaps is a part of the scan with thicker slices.
        are_apart = not (is_wide[2:] & is_wide[1:-1] & is_wide[:-2]).any()
        is_even = np.allclose(in_steps, in_steps.round(), _UNEVEN_GAPS)
        if is_even and are_apart and 0 < is_wide.mean() < 0.5:
            raise FileProblem(
                f"its slices are {gaps.min():.3g} mm apart, but it lacks "
                f"{int(in_steps.round().sum()) - len(gaps)} of them; copy the whole series again"
            )
    if len(gaps) > 1 and np.ptp(gaps) > _UNEVEN_GAPS * np.median(gaps):
        found.append(
            f"its slices are {gaps.min():.3g} to {gaps.max():.3g} mm apart, so one may be missing; "
            "the label map has their mean spacing"
        )
    if step is not None:
        tilt = np.degrees(np.arctan2(np.linalg.norm(np.cross(step, normal)), abs(step @ normal)))
        if tilt > _LEAST_TILT:
            found.append(
                f"its slices are sheared by a gantry tilt of {tilt:.3g} degrees, which a NIfTI "
                "file holds in its sform but not its qform; view it by the sform, or write .nrrd"
            )
    return found


def _stacked(first: Frame, order: Array, step: Any, load: Callable[[], list[Array]]) -> Source:
    """`order` is (echo, t, z): the number of each plane."""
    header = first.header
    (row, column) = first.directions
    origin = first.position
    given = first.find("PixelSpacing", "PixelMeasuresSequence") or header.get("ImagerPixelSpacing")
    down, across = map(float, given or (1, 1))
    if step is None:
        thickness = header.get("SpacingBetweenSlices")  # a lone slice has no other, as in ITK
        if not thickness and order.size > 1:
            thickness = first.find("SliceThickness", "PixelMeasuresSequence")
        step = first.normal * (abs(float(thickness or 1)) or 1)
    affine = np.eye(4)
    affine[:3] = np.transpose(
        [row * across, column * down, step, np.zeros(3) if origin is None else origin]
    )
    has_palette = header.get("PhotometricInterpretation") == "PALETTE COLOR"
    color = header.get("SamplesPerPixel", 1) > 1 or has_palette
    sizes = (*order.shape, header.Rows, header.Columns, 3 if color else 1)
    kept = [
        (axis, int(n)) for axis, n in zip("ctzyxc", sizes, strict=True) if n > 1 or axis in "yx"
    ]
    shape = tuple(size for _, size in kept)

    def stack() -> Array:
        found = load()
        return np.stack([found[i] for i in order.ravel()]).reshape(shape)

    return Source(
        shape,
        np.dtype(np.uint8 if color else np.float32),
        "".join(axis for axis, _ in kept),
        stack,
        spacing={"x": across, "y": down, "z": abs(float(step @ first.normal))},
        unit="mm" if given else None,
        geometry={"affine": LPS_TO_RAS @ affine},
    )


# Its first 128 bytes are free, and may hold a TIFF header.
FORMATS = (Format("DICOM", _MAGIC, (".dcm", ".dicom", ".ima"), read, ".nii.gz", precedence=-1),)
