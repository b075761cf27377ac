"""What a run is asked to do: the `Request` for all inputs, and a `Job` for each."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from segfcm._auto.mask import FolderMask
from segfcm._auto.presets import preset_of
from segfcm._batch.modes import Mode, Shared
from segfcm._image.image import Image
from segfcm._io.formats import labelled_store, split_name
from segfcm._io.options import ReadOptions
from segfcm._io.painting import Paint
from segfcm._io.reading import Input
from segfcm._model import FittedModel, Result
from segfcm._run.outputs import SIDE_OUTPUTS
from segfcm._settings import Settings
from segfcm._threads import Progress

STDOUT = Path("-")
OTHER_DISK = "the workers wrote to another disk; give them the same files and paths"


@dataclass(frozen=True)
class Request:
    """What is the same for every input.

    `paints` are the colors of painted scribbles, in the order of their labels. `thumbnail` asks for
    a picture for the terminal, and `view_side` for one of that size for a report page.
    """

    settings: Settings
    shared: Shared = field(default_factory=Shared)
    reading: ReadOptions = field(default_factory=ReadOptions)
    crop: tuple[slice, ...] = ()
    named_mask: str | None = None
    folder_mask: FolderMask | None = None
    mask_labels: tuple[str, ...] = ()
    labels_as: str = "ids"
    side_outputs: tuple[str, ...] = ()
    as_numbered: bool = False
    skip_existing: bool = False
    overwrite: bool = False
    max_memory: int | None = None
    scheduler: str | None = None
    block_size: int | None = None
    thumbnail: bool = False
    view_side: int = 0
    paints: tuple[Paint, ...] = ()
    batch: Mode | None = None
    is_model_implied: bool = False
    is_model_loaded: bool = False

    @property
    def model(self) -> FittedModel | None:
        return self.shared.model

    @property
    def named_model(self) -> FittedModel | None:
        """The model, unless it only holds what a batch shares and the user knows of none."""
        return None if self.is_model_implied else self.model

    @property
    def scribbles_correct(self) -> bool:
        return self.is_model_loaded or self.settings.scribbles_correct

    @property
    def expected_classes(self) -> int:
        """k, or a fair guess at it, for estimates of memory."""
        if self.model:
            return len(self.model.classes)
        return 4 if self.settings.classes == "auto" else self.settings.classes

    @property
    def has_wide_tiles(self) -> bool:
        """Whether ridges or other features are asked for, which need memory of their own."""
        if self.model:
            return self.model.is_trained or any(step.has_wide_tiles for step in self.model.steps)
        asked = any(step.has_wide_tiles for step in self.settings.steps)
        return asked or preset_of(self.settings.preset).has_wide_tiles

    @property
    def uses_networks(self) -> bool:
        return (self.model.as_settings() if self.model else self.settings).features == "deep"

    @property
    def has_pages(self) -> bool:
        """Whether the pages of a TIFF file are separate images."""
        return preset_of(self.preset).has_pages

    @property
    def preset(self) -> str | None:
        return self.model.messages.preset if self.model else self.settings.preset

    @property
    def is_of_scans(self) -> bool:
        """Whether the user has said that the inputs are pages, which a scanner has made."""
        preset = self.named_model.messages.preset if self.named_model else self.settings.preset
        return preset_of(preset).has_pages

    @property
    def wants_memberships(self) -> bool:
        return any(name.startswith("membership") for name in self.side_outputs)

    @property
    def wants_color(self) -> bool:
        """Whether the centers that are given have three channels."""
        given = (
            self.model.classes
            if self.model and not self.shared.reference
            else self.settings.centers
        )
        return given is not None and given.channels == 3

    @property
    def reasons(self) -> list[str]:
        """What was decided for all inputs before the fit."""
        each = (f"{paint} is label {label}" for label, paint in enumerate(self.paints, 1))
        return [f"In the scribbles, {', '.join(each)}."] if self.paints else []

    def label(self, image: Image, progress: Progress = None) -> tuple[FittedModel, Result]:
        """The model as it was fitted to this image, and the result."""
        model, result = self.shared.label(image, self.settings, progress)
        return model, result if self.model else replace(
            result, reasons=self.reasons + result.reasons
        )


@dataclass(frozen=True)
class Job:
    """One input, with its companions by role. A `problem` makes it fail without being read.

    If its scribbles are a folder, `marked_parts` has the file for some of the input's parts.
    The output `is_named` if -o is that very file. `namesakes` are files beside it that an earlier
    run may have written for the same input.
    """

    input: Input
    output: Path
    companions: dict[str, Path] = field(default_factory=dict)
    problem: str | None = None
    marked_parts: dict[int, Path] = field(default_factory=dict)
    stem: str = ""  # by which its companions are found
    is_named: bool = False
    namesakes: tuple[Path, ...] = ()

    @property
    def blockwise(self) -> bool:
        return split_name(self.output)[1] == ".zarr" or bool(labelled_store(self.output))

    def without(self, role: str) -> "Job":
        others = {name: path for name, path in self.companions.items() if name != role}
        return replace(self, companions=others)

    def absolute(self) -> "Job":
        """For a worker, which has its own working folder."""
        companions = {role: path.absolute() for role, path in self.companions.items()}
        marked = {at: path.absolute() for at, path in self.marked_parts.items()}
        namesakes = tuple(path.absolute() for path in self.namesakes)
        return replace(
            self,
            input=self.input.absolute(),
            output=self.output.absolute(),
            companions=companions,
            marked_parts=marked,
            namesakes=namesakes,
        )

    def outputs(self, side_outputs: Sequence[str]) -> list[Path]:
        """The label map, then the side outputs whose names do not depend on the classes."""
        single = (name for name in side_outputs if not SIDE_OUTPUTS[name].for_each_class)
        return [self.output, *map(self.beside, single)]

    def beside(self, name: str, label: int | None = None) -> Path:
        """Where a side output goes. PNG and BMP hold no floats, so TIFF stands in for them."""
        stem, suffix = split_name(self.output)
        suffix = SIDE_OUTPUTS[name].suffix or (".tif" if suffix in (".png", ".bmp") else suffix)
        number = f"_{label}" if label else ""
        return self.output.with_name(f"{stem}_{name}{number}{suffix}")
