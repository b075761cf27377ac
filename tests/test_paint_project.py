"""In `segfcm paint`, work stays with its image and its class, whatever is done or fails."""

import os
import random
import shutil
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
from images import as_bytes

from segfcm._paint.steps import all_or_nothing

FIXTURES = Path(__file__).parent / "fixtures"
WHOLE = (0, 0, 96, 96)
LEVELS = {"pore": 30, "clay": 110, "quartz": 170, "pyrite": 250}
MIDDLES = {name: 12 + 24 * at for at, name in enumerate(LEVELS)}


def rock(seed):
    """Four materials, side by side."""
    clean = np.repeat([*LEVELS.values()], 24) + np.zeros((96, 1))
    return as_bytes(np.random.default_rng(seed).normal(clean, 3))


def folder_of(name, seeds):
    Path(name).mkdir(exist_ok=True)
    for stem, seed in seeds.items():
        iio.imwrite(f"{name}/{stem}.png", rock(seed))


def labels_of(client, image=0, path="labels"):
    return client.labels(client("state")["using"], WHOLE, image, path=path)


def label_named(client, name):
    return {name: int(label) for label, name in client("state")["names"].items()}.get(name)


def assert_command_gives_the_page(cli, client):
    cli("", *client.command(), "-o", "out", "--overwrite")
    for image, path in enumerate(sorted(Path("out").iterdir())):
        assert np.array_equal(labels_of(client, image), iio.imread(path))


@pytest.mark.parametrize("label", [1, 3, 7])
def test_a_first_stroke_changes_its_patch_and_nothing_else(cli, paint, label):
    shutil.copy(Path(__file__).parent.parent / "sample_images/retina.png", ".")
    client = paint("retina.png")
    shape = iio.imread("retina.png").shape[:2]
    before = client.labels("auto", (0, 0, *shape))
    client.stroke(label, (50, 50), size=2)
    after = client.labels("auto", (0, 0, *shape))
    assert after[50, 50] == label
    assert np.mean(after != before) < 0.01
    cli("", *client.command())
    assert np.array_equal(iio.imread("labels/retina.png"), after)


def test_a_stroke_leaves_the_other_images(paint):
    client = paint("in")
    before = labels_of(client, 1)
    client.stroke(1, (50, 50), (60, 50))
    assert np.array_equal(labels_of(client, 1), before)


def test_names_and_strokes_follow_their_material_through_k(paint):
    folder_of("rock", {"a": 0})
    client = paint("rock --names pore,stone,pyrite")
    client.stroke(3, (84, 40))
    assert client.edit("add")[0] == 200
    assert [label_named(client, name) for name in ("pore", "pyrite")] == [1, 4]
    assert labels_of(client, path="marks")[40, 84] == labels_of(client)[5, 84] == 4
    assert client.edit("swap", label=1, other=2)[0] == 409
    client.edit("remove", label=5 - label_named(client, "stone"))
    assert client("state")["names"] == {"1": "pore", "2": "stone", "3": "pyrite"}


def test_a_step_in_which_the_process_dies_is_rolled_back_at_the_next_start(paint):
    client = paint("in")
    client.stroke(1, (9, 9))
    client.stop()
    path = Path("scribbles/0_scribbles.png")
    unfinished = all_or_nothing(Path("scribbles"), [path, Path("scribbles/1_scribbles.png")])
    unfinished.__enter__()
    path.rename("scribbles/1_scribbles.png")
    assert paint("in")("state")["marked"] == [0]


@pytest.mark.parametrize(
    "day2", [{"a": 5, "b": 6}, {"b": 6}, {"a": 0, "b": 6}], ids=["others", "fewer", "one alike"]
)
@pytest.mark.parametrize("has_strokes", [False, True])
def test_two_days_with_the_same_file_names(paint, day2, has_strokes):
    folder_of("day1", {"a": 0, "b": 1})
    folder_of("day2", day2)
    for day in ("day1", "day2"):
        client = paint(day)
        assert client("state")["names"] == {}
        client("names", {"names": {"1": day}})
        if has_strokes or day == "day2":
            client.stroke(1, (9, 9), image=0)
        client.stop()
    Path("day1").rename("moved")
    for day, name, marked in (("moved", "day1", [0] * has_strokes), ("day2", "day2", [0])):
        client = paint(day)
        assert (client("state")["names"], client("state")["marked"]) == ({"1": name}, marked)
        client.stop()


def test_only_a_retaken_image_s_strokes_are_set_aside_and_they_come_back(paint):
    folder_of("day", {"a": 0, "b": 1})
    client = paint("day --names pore,rock")
    for image in range(2):
        client.stroke(1, (9, 9), image=image)
    for seed, marked in ((7, [1]), (0, [0, 1])):
        client.stop()
        folder_of("day", {"a": seed})
        client = paint("day")
        state = client("state")
        assert (state["marked"], state["names"]["1"]) == (marked, "pore")
        assert ("day/a.png" in state["notice"]) == (seed == 7)


def test_stored_exact_marks(cli):
    shutil.copy(FIXTURES / "labels-v3-input.png", "a.png")
    shutil.copy(FIXTURES / "strokes-v4-exact.png", "a_scribbles.png")
    record = cli("segment a.png -k 2 --scribbles a_scribbles.png --correct --json").record
    assert record["counts"][2] == np.count_nonzero(iio.imread("a_scribbles.png") == 256 + 3) > 0


class Player:
    """It acts at random, and knows under which name each of its dabs has to be."""

    def __init__(self, paint, monkeypatch, seed):
        self.paint, self.random = paint, random.Random(seed)
        self.client = paint(f"rock --names {','.join(LEVELS)}")
        self.names, self.dabs, self.history, self.sent = set(LEVELS), {}, [], []
        self.writes_left, self.serial = None, 0
        replace = os.replace

        def failing(*paths):
            if self.writes_left is not None:
                self.writes_left -= 1
                if self.writes_left in self.failing:
                    raise OSError(28, "No space left on device")
            replace(*paths)

        monkeypatch.setattr(os, "replace", failing)

    def send(self, path, **fields):
        """Some writes fail, and the request is then sent again, as the page does."""
        self.serial += 1
        usual = {"image": 0, "key": str(self.serial), "layout": self.client("state")["layout"]}
        body = usual | fields
        if self.random.random() < 0.4:
            self.writes_left = self.random.randrange(1, 5)
            self.failing = self.random.choice([(0,), (0, -1)])  # the second is in the rollback
        status = self.client.request(path, body)[0]
        self.writes_left = None
        if status == 503:
            self.check()
            status = self.client.request(path, body)[0]
        assert status in (200, 409)
        if status == 200 and path not in ("undo", "names"):
            self.sent.append((path, body))
        return status == 200 and body

    def change(self, path, names=None, dabs=None, **fields):
        if body := self.send(path, **fields):
            undo = {"key": body["key"], "image": body["image"], "ofClasses": path != "stroke"}
            self.history.append((undo, self.names, self.dabs))
            self.names = self.names if names is None else names
            self.dabs = self.dabs if dabs is None else dabs

    def some_class(self):
        name = self.random.choice(sorted(self.names))
        return name, label_named(self.client, name)

    def stroke(self):
        name, label = self.some_class()
        image, y, x = self.random.randrange(2), 3 + 4 * self.serial % 90, MIDDLES[name]
        how = {"t": 0, "z": 0, "size": 3, "exact": self.random.random() < 0.2}
        dabs = self.dabs | {(image, y, x): name}
        self.change("stroke", dabs=dabs, image=image, label=label, points=[(x, y)], **how)

    def erase(self):
        name, label = self.some_class()
        dabs = {place: own for place, own in self.dabs.items() if own != name}
        if len(self.names) > 2 and self.random.random() < 0.5:
            self.change("remove", self.names - {name}, dabs, label=label)
        else:
            self.change("clear", dabs=dabs, label=label)

    def rearrange(self):
        path = self.random.choice(["add", "free", "swap", "choose", "choose"])
        using = self.random.choice(["scribbles", "scribbles", "auto", "plain", "fluorescence"])
        self.change(path, using=using, label=self.some_class()[1], other=self.some_class()[1])

    def undo(self):
        if self.history:
            undo, names, dabs = self.history.pop()
            if self.send("undo", undone=True, **undo):
                self.names, self.dabs = names, dabs
            elif (names, dabs) != (self.names, self.dabs):
                self.history.clear()

    def repeat(self):
        if self.sent:
            self.client.request(*self.random.choice(self.sent))

    def restart(self):
        self.client.stop()
        self.client = self.paint("rock")
        self.history.clear()

    def check(self):
        names = self.client("state")["names"]
        assert sorted(filter(None, names.values())) == sorted(self.names)
        for image in range(2):
            marks = labels_of(self.client, image, "marks")
            dabs = {place[1:]: name for place, name in self.dabs.items() if place[0] == image}
            assert {place: names.get(str(marks[place])) for place in dabs} == dabs
            assert marks.any() == bool(dabs)


@pytest.mark.parametrize("seed", range(6))
def test_random_actions_lose_nothing_and_the_command_gives_the_page(cli, paint, monkeypatch, seed):
    folder_of("rock", {"a": 0, "b": 1})
    player = Player(paint, monkeypatch, seed)
    actions = [player.stroke] * 4 + [player.rearrange] * 3 + [player.erase, player.undo] * 2
    for _ in range(22):
        player.random.choice([*actions, player.repeat, player.restart])()
        player.check()
        assert_command_gives_the_page(cli, player.client)
