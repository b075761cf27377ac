"""What a DICOM header says about each of its frames."""

from dataclasses import dataclass
from typing import Any

import numpy as np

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
