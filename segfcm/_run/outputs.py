"""The table of side outputs: what can be written beside a label map. It imports no NumPy."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from segfcm._image.image import Array, Image
    from segfcm._io.source import Source
    from segfcm._model import FittedModel
    from segfcm._result import Result


@dataclass(frozen=True)
class Segmented:
    """An input as it was read, its truth if it has one, and what was made of it.

    `rank` is the class, from 0, for which an output of each class is being written.
    """

    source: "Source"
    image: "Image"
    truth: "Array | None"
    model: "FittedModel"
    result: "Result"
    as_numbered: bool = False
    rank: int = 0


@dataclass(frozen=True)
class SideOutput:
    """A file `STEM_name` that the switch `flag` asks for.

    Attributes:
        suffix: Its format, if that is not the label map's.
        for_each_class: Whether it is a file `STEM_name_LABEL` for each label.
    """

    name: str
    flag: str
    help: str
    write: Callable[[Path, Segmented], None]
    suffix: str | None = None
    for_each_class: bool = False


def _write_maps(path: Path, values: "Array", done: Segmented, **how: bool) -> None:
    from segfcm._io.source import Output
    from segfcm._io.writing import write

    write(path, Output(values, done.source, "", None, **how))


def _write_shares(path: Path, values: "Array", done: Segmented, leading: bool = False) -> None:
    """0 is a membership, so a map needs NaN for the pixels that have none."""
    if done.source.is_map:
        values = values.copy()
        values[:, done.result.labels == 0] = float("nan")
    _write_maps(path, values, done, leading=leading, has_no_data=True)


def _write_memberships(path: Path, done: Segmented) -> None:
    _write_shares(path, done.result.memberships, done, leading=True)


def _write_membership(path: Path, done: Segmented) -> None:
    _write_shares(path, done.result.memberships[done.rank, None], done)


def _write_preview(path: Path, done: Segmented) -> None:
    from segfcm._draw import panels, preview

    panels.save(
        path, preview.draw(done.image, done.result, done.truth, done.source, done.as_numbered)
    )


def _write_corrected(path: Path, done: Segmented) -> None:
    from segfcm._predict.views import corrected_image

    _write_maps(path, corrected_image(done.model, done.image), done)


def _write_unshaded(path: Path, done: Segmented) -> None:
    from segfcm._predict.views import unshaded_image

    _write_maps(path, unshaded_image(done.model, done.image), done)


def _write_field(path: Path, done: Segmented) -> None:
    from segfcm._predict.views import removed_field

    _write_maps(path, removed_field(done.model, done.image), done)


_TABLE = (
    SideOutput("preview", "--preview", "Also draw STEM_preview.png.", _write_preview, ".png"),
    SideOutput(
        "memberships",
        "--memberships",
        "Also write STEM_memberships.",
        _write_memberships,
    ),
    SideOutput(
        "membership",
        "--membership-files",
        "Also write STEM_membership_1 and so on, a file for each class.",
        _write_membership,
        for_each_class=True,
    ),
    SideOutput(
        "unshaded",
        "--save-unshaded",
        "Also write STEM_unshaded, the input with only its shading removed.",
        _write_unshaded,
    ),
    SideOutput(
        "corrected",
        "--save-corrected",
        "Also write STEM_corrected, the image after its filters and correction.",
        _write_corrected,
    ),
    SideOutput(
        "field",
        "--save-field",
        "Also write STEM_field, the shading or background removed.",
        _write_field,
    ),
)
SIDE_OUTPUTS = {output.name: output for output in _TABLE}
SIZES_CHART = "object_sizes.png"  # which `measure` draws
