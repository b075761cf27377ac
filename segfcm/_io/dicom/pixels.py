"""The pixels of a DICOM file, in their real units."""

from typing import Any

import numpy as np

from segfcm._io.dicom.frames import frames_of
from segfcm._io.source import FileProblem

Array = np.ndarray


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
    found, frames = [], frames_of(data)
    for frame, plane in zip(frames, stored if len(frames) > 1 else [stored], strict=True):
        slope, intercept = (
            float(frame.find(name, "PixelValueTransformationSequence") or default)
            for name, default in (("RescaleSlope", 1), ("RescaleIntercept", 0))
        )
        padding, floats = _padding(data, plane), np.float32 if plane.itemsize <= 2 else float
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
