"""Small DICOM files."""

from pathlib import Path

import numpy as np
from pydicom import Dataset, uid


def item(**attributes):
    found = Dataset()
    found.update(attributes)
    return found


def save(path, pixels, position=(0, 0, 0), **attributes):
    """A CT image, or several frames. An attribute that is None is left out."""
    is_color = pixels.dtype == np.uint8
    data = item(
        SOPClassUID=uid.CTImageStorage,
        SeriesInstanceUID="1.2.3",
        ImagePositionPatient=list(position),
        ImageOrientationPatient=[1, 0, 0, 0, 1, 0],
        PixelSpacing=[0.5, 0.5],
    )
    data.set_pixel_data(pixels, "YBR_FULL" if is_color else "MONOCHROME2", 8 * pixels.itemsize)
    data.update({"SOPInstanceUID": uid.generate_uid()} | attributes)
    for name in (name for name, value in attributes.items() if value is None):
        delattr(data, name)
    if "PixelPaddingValue" in data:
        for name in {"PixelPaddingValue", "PixelPaddingRangeLimit"} & attributes.keys():
            data[name].VR = "SS"
    Path(path).parent.mkdir(exist_ok=True)
    data.save_as(path, enforce_file_format=True)
    return data
