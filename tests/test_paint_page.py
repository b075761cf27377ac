"""`segfcm paint` in real browsers, with real pointer events."""

import shlex
import shutil
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
import tifffile
from browsers import Page, Server, canvas_of, forwarded, until
from images import as_bytes

import segfcm

SHAPE = (120, 180)
ODD = "<img src=x onerror=alert(1)> $a"
DARK, MIDDLE, BRIGHT = (((x, 20), (x, 60), (x + 6, 100)) for x in (25, 85, 145))


def bands(seed=0, levels=(40, 120, 200)):
    clean = np.repeat(levels, SHAPE[1] // 3) + np.zeros(SHAPE)
    return as_bytes(np.random.default_rng(seed).normal(clean, 8))


@pytest.fixture
def folder(cli):
    Path("in").mkdir()
    for name, image in {"a": bands(), "b": bands(1), f"c{ODD}": bands(2, (40, 160, 200))}.items():
        iio.imwrite(f"in/{name}.png", image)


def marks(name="a"):
    path = Path(f"scribbles/{name}_scribbles.png")
    return iio.imread(path) if path.exists() else np.zeros(SHAPE, np.uint8)


def shown_labels(page):
    """Of two classes, by their tint on a gray picture, at the pixels' middles."""
    canvas = canvas_of(page.browser).astype(int)
    zoom = min(np.divide(canvas.shape[:2], page.shape))
    along = zip(canvas.shape, page.shape, strict=False)
    y, x = ((size / 2 + (np.arange(n) + 0.5 - n / 2) * zoom).astype(int) for size, n in along)
    return 1 + (canvas[..., 0] > canvas[..., 2])[np.ix_(y, x)]


def run_shown_command(cli, page):
    return cli("", *shlex.split(page["#command"].get_attribute("textContent"))[1:], "-o", "out")


def texts(page, selector, attribute):
    found = page.browser.find_elements("css selector", selector)
    return [each.get_attribute(attribute) for each in found]


def test_from_the_first_look_to_the_labels_of_a_folder(cli, browser, folder):
    with Server("in") as server:
        page = Page(browser, server, SHAPE)
        assert page["#presets [aria-pressed=true]"].text == "auto"
        until(lambda: page["#presets [value=texture] img"].get_attribute("src"))
        page.click("#presets [value=page]")
        assert "--preset page" in page["#command"].text
        page.draw(1, *DARK)
        assert "another class" in page["#hint"].text
        page.draw(
            2, *BRIGHT, kind="pen" if browser.name == "chrome" else "mouse"
        )  # its driver has none
        page.click("#learn")
        page.draw(1, *MIDDLE, kind="touch")
        assert page.shares == pytest.approx([66.7, 33.3], abs=2)
        page.draw(2, *MIDDLE)
        assert page.shares == pytest.approx([33.3, 66.7], abs=2)
        page.click("#undo")
        assert (marks()[60, 85], round(page.shares[0], -1)) == (1, 70)
        page.click("#redo")
        assert (marks()[60, 85], marks()[60, 25], marks()[60, 145]) == (2, 1, 2)
        page["#classes input"].send_keys(ODD, "\ue007")
        page.settle()
    with Server("in") as server:  # after a kill
        page = Page(browser, server, SHAPE)
        assert page["#classes input"].get_attribute("value") == ODD
        assert page.shares == pytest.approx([33.3, 66.7], abs=2)
        page.click("#save")
        until(lambda: "model.json" in page["#saved"].text)
        assert run_shown_command(cli, page).out.count(f"shares of {ODD}, class 2") == 1
        for name in ("a", "b"):
            is_unmarked = ~np.any([np.roll(marks(name), by, (0, 1)) for by in (-1, 0, 1)], axis=0)
            is_same = shown_labels(page) == iio.imread(f"out/{name}.png")
            assert is_same[is_unmarked].mean() > 0.999
            page.click("#next")
        assert page["#image :checked"].text == f"c{ODD}.png"
    model = segfcm.Model.load("model.json")
    assert model.names == [ODD, "class 2"]
    assert np.array_equal(model.predict(bands(1)).labels, iio.imread("out/b.png"))
    if browser.name == "chrome":
        assert not [line for line in browser.get_log("browser") if line["source"] != "network"]


def test_a_third_class_the_eraser_and_the_least_certain_image(browser, folder):
    with Server("in", "--names", "pore,clay") as server:
        page = Page(browser, server, SHAPE)
        page.click("#add")
        for label, places in enumerate((DARK, MIDDLE, BRIGHT), 1):
            page.draw(label, *places)
        page.click("#learn")
        assert page.shares == pytest.approx([33.3] * 3, abs=3)
        assert "'pore,class 2,clay'" in page["#command"].text
        page.press("e")
        page.press("]]]]]]")
        page.gesture("mouse", BRIGHT)
        page.settle()
        assert set(np.unique(marks())) == {0, 1, 2}
        page.click("#undo")
        page["#least"].click()
        until(lambda: page["#image :checked"].text.startswith("c"))


def test_the_view(browser, folder):
    iio.imwrite("color.png", np.dstack([bands(), bands(1)[:, ::-1], bands(2) // 2]))
    with Server("color.png") as server:
        page, seen = Page(browser, server, SHAPE), []
        for overlay in ("labels", "outlines", "uncertainty", "none"):
            page.click(f"#overlay [value={overlay}]")
            seen.append(canvas_of(browser).tobytes())
        assert len(set(seen)) == 4
        for channel in (1, 2):
            page.click(f"#channels [value='{channel}']")
        gray = canvas_of(browser)
        assert np.ptp(gray, axis=2).max() == 0
        page["#white"].send_keys("\ue012" * 30)  # the left arrow
        page.settle()
        assert canvas_of(browser).mean() > gray.mean() + 10
        page.gesture("touch", [(85, 60), (60, 60), (20, 60)], [(95, 60), (120, 60), (160, 60)])
        page.press("+" * 8)
        row = canvas_of(browser)[100, :, 0]
        assert 2 < np.count_nonzero(np.diff(row)) < 20, "a few large pixels"
        assert not list(Path().glob("scribbles/*.png")), "a pinch draws nothing"


def test_two_tabs_keep_each_others_strokes(browser, folder):
    with Server("in/a.png") as server:
        first, first_tab = Page(browser, server, SHAPE), browser.current_window_handle
        first.draw(1, *DARK)
        browser.switch_to.new_window("tab")
        second = Page(browser, server, SHAPE)
        second.draw(1, (10, 60), (40, 60))
        second.draw(2, *BRIGHT)
        browser.close()
        browser.switch_to.window(first_tab)
        until(lambda: "--scribbles" in first["#command"].text)
        first.click("#undo")
        assert [marks()[at] for at in ((30, 25), (60, 25), (60, 145))] == [0, 1, 2]


def test_the_page_says_when_a_write_fails_or_the_server_is_gone(browser, folder):
    with Server("in/a.png") as server:
        page = Page(browser, server, SHAPE)
        Path("scribbles").rename("moved")
        Path("scribbles").touch()
        page.gesture("mouse", DARK)
        until(lambda: "not saved: cannot write scribbles" in page["#problems"].text)
        Path("scribbles").unlink()
        page.settle()
        assert ("was written back" in page["#problems"].text, marks()[60, 25]) == (True, 1)
    until(lambda: "The server does not answer" in page["#problems"].text)


def test_marks_of_another_program_are_shown_and_kept(browser, folder):
    Path("scribbles").mkdir()
    drawn = np.zeros(SHAPE, np.uint8)
    drawn[20:100, 25], drawn[20:100, 85:146:60] = 1, 2
    iio.imwrite("scribbles/a.png", drawn)
    shutil.copy("scribbles/a.png", "before.png")
    with Server("in") as server:
        page = Page(browser, server, SHAPE)
        assert page.shares == pytest.approx([33.3, 66.7], abs=2)
        page.draw(1, (10, 10), (40, 10))
        assert "--overwrite" in page["#problems"].text
    assert [path.read_bytes() for path in Path().glob("scribbles/*.png")] == [
        Path("before.png").read_bytes()
    ]


def test_a_volume_has_a_slider(browser, cli):
    tifffile.imwrite(
        "v.tif", np.array([*map(bands, range(6))]), imagej=True, metadata={"axes": "ZYX"}
    )
    with Server("v.tif") as server:
        page = Page(browser, server, SHAPE)
        assert (page["#z"].is_displayed(), page["#t"].is_displayed()) == (True, False)
        page.draw(1, *DARK)
        page.press(".")
        page.draw(2, *BRIGHT)
        assert tifffile.imread("scribbles/v_scribbles.tif").max(axis=(1, 2)).tolist() == [
            0,
            0,
            0,
            1,
            2,
            0,
        ]
        page.press(",,,")
        assert texts(page, "#z-marked option", "value") == ["3", "4"]
        for button, z in (("#onward", "3"), ("#onward", "4"), ("#back", "3")):
            page.click(button)
            assert page["#z-value"].text == z
        page.press(",,")
        page.click("#learn")
        run_shown_command(cli, page)
        assert np.mean(shown_labels(page) == tifffile.imread("out/v.tif")[1]) > 0.999


@pytest.fixture
def spotted(cli):
    """Two bright disks, of which the user does not want the left one."""
    y, x = np.indices(SHAPE)
    clean = 50 + 150 * ((np.hypot(y - 60, x - 40) < 20) | (np.hypot(y - 60, x - 130) < 20))
    Path("in").mkdir()
    for seed, name in enumerate("ab"):
        iio.imwrite(f"in/{name}.png", as_bytes(np.random.default_rng(seed).normal(clean, 8)))


def test_one_stroke_corrects_and_the_page_writes_the_labels(browser, spotted):
    with Server("in") as server, forwarded(server):
        page = Page(browser, server, SHAPE)
        page.draw(1, (34, 60), (46, 60))
        assert page.shares == pytest.approx([94.2, 5.8], abs=0.3)
        assert str(Path.cwd()) in page["#where"].text
        page.click("#write")
        until(lambda: "labels are in" in page["#saved"].text)
        page.click("#save")
        until(lambda: "of this image unlike the page" in page["#saved"].text)
    first, second = (iio.imread(f"labels/{name}.png") for name in "ab")
    assert [first[50, 40], first[50, 130], second[50, 40]] == [1, 2, 2]


def test_the_preset_and_the_contrast_outlast_an_undo_a_reload_and_a_restart(browser, spotted):
    with Server("in") as server:
        page = Page(browser, server, SHAPE)
        page.click("#presets [value=fluorescence]")
        page.draw(1, (34, 60), (46, 60))
        page.click("#undo")
        page["#white"].send_keys("\ue012" * 30)
        browser.refresh()
        page.settle()
        assert page["#white"].get_attribute("value") == "0.7"
        assert "--preset fluorescence" in page["#command"].text
    with Server("in") as server:
        assert "--preset fluorescence" in Page(browser, server, SHAPE)["#command"].text


def test_any_class_can_be_moved_cleared_and_removed(browser, folder):
    with Server("in/a.png", "--names", "pore,clay,quartz") as server:
        page = Page(browser, server, SHAPE)
        for label, places in enumerate((DARK, MIDDLE, BRIGHT), 1):
            page.draw(label, *places)
        page.click("#learn")
        page.click("#up")
        assert texts(page, "#classes input", "value") == ["pore", "quartz", "clay"]
        assert marks()[60, 25:146:60].tolist() == [1, 3, 2]
        for button, left in (("#remove", [0, 2, 1]), ("#clear", [0, 1, 0])):
            page.press("1")
            page[button].click()
            browser.switch_to.alert.accept()
            until(lambda left=left: marks()[60, 25:146:60].tolist() == left)
            page.settle()
        names = texts(page, "#classes input", "value")
        assert names == ["clay", "quartz"], "auto takes over, and numbers them from the darkest"


def test_a_name_fixes_no_k_and_is_in_the_command_that_is_copied(browser, folder):
    with Server("in/a.png") as server:
        page = Page(browser, server, SHAPE)
        browser.execute_script(
            "navigator.clipboard.writeText = async (text) => { document.title = text }"
        )
        page.press("2e")
        page["#classes input"].send_keys("pore")
        page["#copy"].click()
        until(lambda: page["#saved"].text == "Copied.")
        assert "pore,class 2,class 3" in browser.title
        assert page["#tools [aria-pressed=true]"].text == "Eraser"
        assert page["#chosen"].text == "Class 2:"
        page.click("#presets [value=fluorescence]")
        assert len(page.shares) == 2
        page.click("#add")
        assert len(page.shares) == 3
        page.click("#free")
        assert len(page.shares) == 2


def test_keys_a_narrow_screen_and_what_must_not_stay_up(browser, folder):
    with Server("in") as server:
        page = Page(browser, server, SHAPE)
        until(lambda: page["#presets [value=plain] img"].get_attribute("src"))
        script = "next.click(); return document.querySelectorAll('#presets img[src]').length"
        assert browser.execute_script(script) == 0
        browser.execute_script("least.click(); least.click(); least.click()")
        until(lambda: page["#least"].text == "Least certain image")
        page.click("#overlay [value=none]")
        page.press("+++")
        before = canvas_of(browser)
        page["#canvas"].send_keys("\ue014" * 3)
        assert browser.switch_to.active_element == page["#canvas"]
        assert not np.array_equal(canvas_of(browser), before)
        browser.set_window_size(390, 800)
        is_seen = browser.execute_script("return undo.getBoundingClientRect().bottom < innerHeight")
        browser.set_window_size(1280, 900)
        assert is_seen


def test_a_double_click_removes_one_class_and_undo_brings_it_back(browser, folder):
    with Server("in/a.png", "--names", "pore,clay,quartz,ore") as server:
        page = Page(browser, server, SHAPE)
        page.draw(1, *DARK)
        page.draw(2, *BRIGHT)
        page.click("#learn")
        assert texts(page, "#classes input", "value") == ["pore", "clay", "quartz", "ore"]
        page.press("3")
        from selenium.webdriver import ActionChains

        ActionChains(browser).click(page["#remove"]).pause(0.15).click().perform()
        page.settle()
        assert texts(page, "#classes input", "value") == ["pore", "clay", "ore"]
        page["#clear"].click()
        browser.switch_to.alert.accept()
        until(lambda: marks()[60, 25] == 0)
        page.settle()
        for _ in range(2):
            page.click("#undo")
        assert texts(page, "#classes input", "value") == ["pore", "clay", "quartz", "ore"]
        assert marks()[60, 25:146:120].tolist() == [1, 2]


def test_a_name_that_is_being_typed_outlasts_a_reload(browser, folder):
    with Server("in/a.png") as server:
        page = Page(browser, server, SHAPE)
        page["#classes input"].send_keys("por")
        page.settle()
        browser.refresh()
        page.settle()
        assert page["#classes input"].get_attribute("value") == "por"


def test_the_exact_brush_the_count_and_another_output(cli, browser, spotted):
    with Server("in", "-o", "mine") as server:
        page = Page(browser, server, SHAPE)
        before = page.shares
        page.press("x")
        page.draw(1, (34, 60), (46, 60))
        assert page.shares[0] - before[0] == pytest.approx(0.35, abs=0.15)
        page.press("b")
        page.draw(1, (124, 60), (136, 60))
        page.press("2")
        page["#count"].click()
        until(lambda: "1 objects of class 2 in this image, and 3 in all 2" in page["#counted"].text)
        words = shlex.split(page["#count-command"].text)[1:]
        assert [record["count"] for record in cli("", *words, "--json").records] == [1, 2]
        page.click("#write")
        until(lambda: "mine" in page["#saved"].text)
    assert iio.imread("mine/a.png")[[60, 50, 50], [40, 40, 130]].tolist() == [1, 2, 1]


def test_the_least_certain_image_is_one_without_strokes(browser, folder):
    with Server("in") as server:
        page = Page(browser, server, SHAPE)
        for _ in range(2):
            page.draw(1, *DARK)
            page.click("#previous")
        page.click("#next")
        page["#least"].click()
        until(lambda: page["#image :checked"].text == "b.png")


def test_the_page_tells_of_hidden_channels_and_of_an_image_that_has_changed(browser, folder):
    iio.imwrite("color.png", np.dstack([bands(seed) for seed in range(3)]))
    with Server("color.png") as server:
        page = Page(browser, server, SHAPE)
        page.draw(1, *DARK)
        assert not page["#hidden-channels"].is_displayed()
        page.click("#channels [value='1']")
        assert "still segmented and learned from" in page["#hidden-channels"].text
    iio.imwrite("color.png", bands())
    with Server("color.png") as server:
        assert "have changed" in Page(browser, server, SHAPE)["#problems"].text
