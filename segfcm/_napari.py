"""The napari widget. It uses only the public functions, so it is an example of those too."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import napari
import numpy as np
from magicgui import widgets
from napari.qt.threading import create_worker
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFileDialog

import segfcm
from segfcm._scribbles.networks import DOWNLOADS
from segfcm._settings import FEATURES, PRESETS

_RESULT = "segfcm result"  # the key in a layer's metadata that marks it as ours
_PLACE = ("scale", "translate", "rotate", "shear", "affine", "units", "axis_labels")


class Segmenter(widgets.Container):
    """Choose an image, and a preset or scribbles; get a labels layer, and save the model."""

    def __init__(self, viewer: "napari.viewer.Viewer") -> None:
        self._viewer = viewer
        self._last = dict[str, Any]()
        self.image = widgets.ComboBox(label="image", choices=self._images)
        self.scribbles = widgets.ComboBox(label="scribbles", choices=self._scribbles)
        self.features = widgets.ComboBox(label="features", choices=FEATURES, enabled=False)
        self.preset = widgets.ComboBox(label="preset", choices=("auto", *PRESETS))
        self.classes = widgets.SpinBox(label="classes", value=2, min=1, max=64)
        self.classes.native.setSpecialValueText("auto")
        self.run = widgets.PushButton(text="Segment")
        self.save = widgets.PushButton(text="Save the model…", enabled=False)
        self.status = widgets.Label(label=" ")
        self.status.native.setWordWrap(True)
        self.status.native.setTextFormat(Qt.TextFormat.PlainText)
        choices = [self.image, self.scribbles, self.features, self.preset, self.classes]
        super().__init__(widgets=[*choices, self.run, self.save, self.status])
        self.scribbles.changed.connect(self._show_what_applies)
        self.run.clicked.connect(self.segment)
        self.save.clicked.connect(self._ask_where_to_save)

    def segment(self) -> None:
        """Label the chosen image in another thread."""
        if (layer := self.image.value) is None:
            self.status.value = "Open an image first."
            return
        given: dict[str, Any] = {"channel_axis": -1 if layer.rgb else None}
        given["spacing"] = np.abs(layer.scale).tolist()
        if self.scribbles.value is not None:
            given["scribbles"] = np.array(self.scribbles.value.data)  # painting may go on
            given["features"] = self.features.value
        else:
            given["k"] = self.classes.value if self.classes.value > 1 else "auto"
            given["preset"] = self.preset.value
        pixels = layer.data[0] if layer.multiscale else layer.data

        def show(result: segfcm.Result) -> None:
            self._last = given | {"images": [pixels]}
            self._add_labels(result.labels, layer)
            self.status.value = " ".join(
                [*result.reasons, *(f"Warning: {warning}." for warning in result.warnings)]
            )

        self._in_background(lambda: segfcm.segment(pixels, **given), show)

    def save_model(self, path: Path) -> None:
        """Save the model of the last run, for `--load-model`."""
        given: dict[str, Any] = {k: [v] if k == "scribbles" else v for k, v in self._last.items()}

        def show(_: None) -> None:
            self.status.value = f"Saved. Use it with: segfcm segment IMAGES --load-model {path}"

        self._in_background(lambda: segfcm.fit(**given).save(path), show)

    def _in_background(self, work: Callable[[], Any], show: Callable[[Any], None]) -> None:
        def complain(error: Exception) -> None:
            self.status.value = f"Error: {error}."

        def finish() -> None:
            self.save.enabled = bool(self._last)
            self.run.enabled = True

        self.run.enabled = self.save.enabled = False
        self.status.value = "Working…"
        if self.features.enabled and self.features.value == "deep":
            self.status.value += f" The first with deep features downloads {DOWNLOADS}."
        signals = {"returned": show, "errored": complain, "finished": finish}
        self._worker = create_worker(work, _connect=signals)

    def _add_labels(self, labels: np.ndarray, image: Any) -> None:
        """A further run on the same image replaces its earlier result."""
        for layer in self._viewer.layers:
            if layer.metadata.get(_RESULT) == str(image.unique_id):
                layer.data = labels
                return
        place = {name: getattr(image, name) for name in _PLACE}
        notes = {_RESULT: str(image.unique_id)}
        self._viewer.add_labels(labels, name=f"{image.name} classes", metadata=notes, **place)
        if self.scribbles.value is not None:  # so that the next stroke does not go to the result
            self._viewer.layers.selection.active = self.scribbles.value

    def _ask_where_to_save(self) -> None:
        path, _ = QFileDialog.getSaveFileName(self.native, "Save", "model.json", "JSON (*.json)")
        if path:
            self.save_model(Path(path))

    def _show_what_applies(self) -> None:
        self.preset.enabled = self.classes.enabled = self.scribbles.value is None
        self.features.enabled = self.scribbles.value is not None

    def _images(self, _: object) -> list[tuple[str, Any]]:
        return [(x.name, x) for x in self._viewer.layers if isinstance(x, napari.layers.Image)]

    def _scribbles(self, _: object) -> list[tuple[str, Any]]:
        labels = [x for x in self._viewer.layers if isinstance(x, napari.layers.Labels)]
        return [("none", None), *((x.name, x) for x in labels if _RESULT not in x.metadata)]
