"""The plugin in a real viewer. Without a screen, run it under `xvfb-run`."""

import os
import sys
import time

import numpy as np
import pytest
from images import color, noisy, strokes

import segfcm
from segfcm._settings import PRESETS

napari = pytest.importorskip("napari", reason="the extra segfcm[napari] is not installed")
if sys.platform == "linux" and not {"DISPLAY", "WAYLAND_DISPLAY"} & os.environ.keys():
    pytest.skip("napari needs a screen; use xvfb-run", allow_module_level=True)


@pytest.fixture
def opened():
    viewer = napari.Viewer()
    yield viewer, viewer.window.add_plugin_dock_widget("segfcm", "Segment")[1]
    viewer.close()


def wait(widget):
    """Returns how often the window could answer while the work ran."""
    from qtpy.QtWidgets import QApplication

    turns, deadline = 0, time.monotonic() + 120
    while not widget.run.enabled and time.monotonic() < deadline:
        QApplication.processEvents()
        time.sleep(0.001)
        turns += 1
    assert widget.run.enabled
    return turns


def test_a_preset_gives_a_labels_layer_that_overlays_its_image(opened):
    viewer, widget = opened
    assert set(widget.preset.choices) == {"auto", *PRESETS}
    viewer.add_image(image := color(), name="scan", rgb=True, scale=(2, 2), translate=(5, 7))
    viewer.layers[0].units, viewer.layers[0].axis_labels = ("um", "um"), ("row", "column")
    widget.classes.value, widget.preset.value = 3, "plain"
    for _ in range(2):
        widget.run.native.click()
        assert wait(widget) > 1
    _, found = viewer.layers
    assert np.array_equal(found.data, segfcm.segment(image, 3, channel_axis=-1).labels)
    assert (tuple(found.scale), tuple(found.translate)) == ((2, 2), (5, 7))
    assert (found.units, found.axis_labels) == (viewer.layers[0].units, ("row", "column"))


def test_scribbles_teach_a_model_for_the_command_line(opened, cli, tmp_path):
    viewer, widget = opened
    image, truth = noisy((96, 96), noise=0.1)
    viewer.add_image(image)
    widget.scribbles.value = viewer.add_labels(strokes(truth) * 2)
    assert not widget.preset.enabled
    assert widget.features.enabled
    assert widget.features.choices == ("basic", "deep")
    widget.run.native.click()
    wait(widget)
    assert np.mean(viewer.layers[-1].data == 2 * truth) > 0.95
    assert "Strokes left out" in widget.status.value
    assert viewer.layers.selection.active is widget.scribbles.value
    widget.save_model(tmp_path / "model.json")
    wait(widget)
    np.save("a.npy", image)
    cli("segment a.npy --load-model model.json")
    assert np.mean(np.load("labels/a.npy") == viewer.layers[-1].data) > 0.99


def test_a_mistake_is_shown_in_the_widget(opened):
    viewer, widget = opened
    widget.run.native.click()
    assert widget.status.value == "Open an image first."
    viewer.add_image(noisy()[0])
    widget.scribbles.value = viewer.add_labels(np.eye(48, 64, dtype=int))
    widget.run.native.click()
    wait(widget)
    assert "only one class" in widget.status.value
    assert len(viewer.layers) == 2
    assert not widget.save.enabled
