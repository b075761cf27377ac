"""What a run is asked to do: the `Request` for all inputs, and a `Job` for each."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from segfcm._image.image import Image
from segfcm._io.format_table import split_name
from segfcm._io.marks.paint import Paint
from segfcm._io.reading import Input
from segfcm._model import Model
from segfcm._pipeline import core
from segfcm._run.outputs import SIDE_OUTPUTS
from segfcm._settings import Settings
from segfcm._threads import Progress

STDOUT = Path("-")


@dataclass(frozen=True)
class Request:
    """What is the same for every input. Without a `model`, each gets its own.

    `paints` are the colors of painted scribbles, in the order of their labels.
    """

    settings: Settings
    model: Model | None = None
    axes: str | None = None
    named_mask: str | None = None
    labels_as: str = "ids"
    side_outputs: tuple[str, ...] = ()
    skip_existing: bool = False
    max_memory: int | None = None
    scheduler: str | None = None
    block_size: int | None = None
    thumbnail: bool = False
    paints: tuple[Paint, ...] = ()

    @property
    def expected_classes(self) -> int:
        """k, or a fair guess at it, for estimates of memory."""
        if self.model:
            return len(self.model.classes)
        return 4 if self.settings.classes == "auto" else self.settings.classes

    @property
    def wants_color(self) -> bool:
        """Whether the centers that are given have three channels."""
        given = self.model.classes if self.model else self.settings.centers
        return given is not None and given.channels == 3

    @property
    def reasons(self) -> list[str]:
        """What was decided for all inputs before the fit."""
        each = (f"{paint} is label {label}" for label, paint in enumerate(self.paints, 1))
        return [f"In the scribbles, {', '.join(each)}."] if self.paints else []

    def label(self, image: Image, progress: Progress = None) -> core.Prediction:
        if self.model:
            return core.predict(self.model.with_noise(self.settings), image, progress)
        found = core.fit_predict(image, self.settings, progress)
        found.result.reasons[:0] = self.reasons
        return found


@dataclass(frozen=True)
class Job:
    """One input, with its companions by role. A `problem` makes it fail without being read."""

    input: Input
    output: Path
    companions: dict[str, Path] = field(default_factory=dict)
    problem: str | None = None

    @property
    def blockwise(self) -> bool:
        return split_name(self.output)[1] == ".zarr"

    def outputs(self, side_outputs: Sequence[str]) -> list[Path]:
        """The label map, then the side outputs."""
        return [self.output, *map(self.beside, side_outputs)]

    def is_done(self, side_outputs: Sequence[str]) -> bool:
        return all(path.exists() for path in self.outputs(side_outputs))

    def beside(self, name: str) -> Path:
        """Where a side output goes. PNG and BMP hold no floats, so TIFF stands in for them."""
        stem, suffix = split_name(self.output)
        suffix = SIDE_OUTPUTS[name].suffix or (".tif" if suffix in (".png", ".bmp") else suffix)
        return self.output.with_name(f"{stem}_{name}{suffix}")
