"""DICOM: single files and multi-frame files. `dicom/` also puts series together."""

from segfcm._io.dicom.series import read
from segfcm._io.source import Format

# With no preamble it starts as an MRC file does that is 8 pixels wide.
_MAGIC = (
    rb".{128}DICM|(?!.{208}MAP )\x08\0[\0\x05\x08]\0(.\0\0\0|UL|CS)|\0\x08\0[\0\x05\x08](UL|CS)"
)
# Its first 128 bytes are free, and may hold a TIFF header.
FORMATS = (Format("DICOM", _MAGIC, (".dcm", ".dicom", ".ima"), read, ".nii.gz", precedence=-1),)
