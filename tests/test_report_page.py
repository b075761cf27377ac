"""The report page, in real browsers."""

import base64
import html
import re
import shlex
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
import tifffile
from browsers import canvas_of, until
from images import as_bytes, noisy

import segfcm
from segfcm._pages import palette

RIGHT, DOWN, ESCAPE = "\ue014", "\ue015", "\ue00c"
ODD_NAME = "<img src=x onerror=alert(1)> & $rows.png"


def texts(browser, selector):
    script = "return [...document.querySelectorAll(arguments[0])].map(each => each.textContent)"
    return browser.execute_script(script, selector)


def column(browser, number):
    return texts(browser, f"tbody tr:not([hidden]) td:nth-child({number})")


def show(browser):
    browser.get(Path("qc.html").absolute().as_uri())
    return lambda selector: browser.find_element("css selector", selector)


@pytest.mark.parametrize("resumed", [False, True])
def test_the_page_leads_with_what_went_wrong_and_sorts_and_filters(cli, browser, resumed):
    Path("in").mkdir()
    for number in range(1, 11):
        iio.imwrite(f"in/{number}.png", as_bytes(noisy(classes=2, seed=number)[0]))
    iio.imwrite(f"in/{ODD_NAME}", as_bytes(noisy(classes=2, pattern="square")[0]))
    iio.imwrite("in/noise.png", as_bytes(noisy(classes=2, seed=3, noise=3)[0]))
    Path("in/zero.png").touch()
    line = "segment in -k 2 --names <b>,c --report qc.html --report r.csv --skip-existing"
    for _ in range(1 + resumed):
        cli(line, status=1)
    assert len(Path("r.csv").read_text().splitlines()) == 14
    find = show(browser)
    assert column(browser, 1)[:4] == ["failed", "doubtful", "unusual", "fine"]
    assert texts(browser, ".name")[:3] == ["in/zero.png", "in/noise.png", f"in/{ODD_NAME}"]
    assert texts(browser, ".notes")[2].startswith(("c has ", "<b> has "))
    assert len(texts(browser, ".picture")) == 12
    assert len(texts(browser, "figure:not([hidden]) svg a")) == 13
    origin = " ".join(texts(browser, "body > dl dd"))
    assert "segfcm segment in -k 2 --names '<b>,c'" in origin
    assert f"by segfcm {segfcm.__version__} The inputs share -k 2" in origin
    assert "--model " in texts(browser, "td details")[-1]
    heads = browser.find_elements("css selector", "th button")
    assert heads[4].text == "<b> %"
    browser.execute_script("scrollTo(0, 1e5)")
    heads[2].click()
    assert texts(browser, ".name")[:10] == [f"in/{number}.png" for number in range(1, 11)]
    assert (
        browser.execute_script("return document.querySelector('tbody').getBoundingClientRect().y")
        > 0
    )
    for sign in (1, -1):
        heads[4].click()
        *shares, empty = column(browser, 5)
        assert (shares, empty) == (sorted(shares, key=lambda text: sign * float(text)), "")
    find("#name").send_keys("O.PNG")
    assert column(browser, 1) == ["failed"]
    find("#name").send_keys("\ue003" * 5)
    find("#state option:nth-child(3)").click()
    assert column(browser, 1) == ["doubtful"]
    assert browser.execute_script("return performance.getEntriesByType('resource')") == []


def test_the_large_view(cli, browser):
    for number in range(2):
        image = noisy((64, 96), 2, pattern="halves", seed=number)[0]
        iio.imwrite(f"{number}.png", as_bytes(image) // 12)
    cli("segment . -k 2 --report qc.html")
    find = show(browser)
    find(".picture").click()
    until(find("#large").is_displayed)
    first, seen = find("#title").text, [canvas_of(browser)]
    for _ in range(2):
        browser.switch_to.active_element.send_keys(DOWN)
        seen.append(canvas_of(browser))
    outlines, plain, labels = (each.astype(int) for each in seen)
    assert 0 < np.mean(outlines != plain) < 0.03
    assert (np.ptp(plain, axis=2).max() < 5, plain.max() > 200) == (True, True), "stretched"
    y, x = np.array(plain.shape[:2]) // 2
    for at, color in zip((x - 90, x + 90), palette.colors(2)[1:], strict=True):
        assert labels[y, at] == pytest.approx(0.59 * plain[y, at] + 0.41 * color, abs=4)
    browser.switch_to.active_element.send_keys(RIGHT)
    until(lambda: find("#title").text != first)
    browser.switch_to.active_element.send_keys(ESCAPE)
    until(lambda: not find("#large").is_displayed())


def test_on_a_narrow_screen_nothing_is_off_to_the_side(cli, browser):
    iio.imwrite("a_rather_long_name_for_an_image.png", as_bytes(noisy(classes=14, noise=0.05)[0]))
    cli("segment . -k 14 --report qc.html")
    browser.set_window_size(500, 900)
    find = show(browser)
    overflow = browser.execute_script("return document.body.scrollWidth - innerWidth")
    height = find(".name").rect["height"]
    browser.set_window_size(1280, 900)
    assert (overflow <= 0, height < 30) == (True, True)
    assert (len(texts(browser, "#legend span")), find("h1").text[:8]) == (14, "1 image:")


def states(path="qc.html"):
    return re.findall(r'<tr id="image-(\d+)" data-state="([^"]+)"', Path(path).read_text())


def test_failed_gates_come_first(cli):
    for folder in ("in", "truth"):
        Path(folder).mkdir()
    for number in range(3):
        image, truth = noisy(classes=2, seed=number)
        iio.imwrite(f"in/{number}.png", as_bytes(image))
        iio.imwrite(f"truth/{number}.png", np.roll(truth, 9 * (number == 1)))
    line = "segment in -k 2 --truth truth --min-dice 90 --report qc.html --json"
    gates = [record["failed_gates"] for record in cli(line, status=3).records]
    assert [len(each) for each in gates] == [0, 1, 0]
    assert states()[0] == ("1", "below limit")
    assert re.search(r"90: [\d.]+ of true class 1 \(label 1\), [\d.]+ of true class 2", gates[1][0])


def test_empty_images_have_a_state_of_their_own_and_make_no_other_unusual(cli):
    random = np.random.default_rng(0)
    for number in range(10):
        image = noisy((96, 96), 2, pattern="square", seed=number)[0]
        np.save(f"{number}.npy", image if number < 4 else random.normal(0, 9, image.shape))
    cli("segment . -k 2 --report qc.html")
    assert [state for _, state in sorted(states())] == ["fine"] * 4 + ["all label 1"] * 6


@pytest.mark.parametrize("output", ["out", "out.zarr"])
def test_the_view_names_a_slice_with_the_classes_and_the_channels_that_matter(cli, output):
    volume = np.random.default_rng(0).normal(100, 3, (9, 6, 48, 48))
    volume[1, [1, 4, 5], 10:40, 10:40] += 100
    tifffile.imwrite("v.tif", volume.astype("f4"), imagej=True, metadata={"axes": "ZCYX"})
    cli("segment v.tif -k 2 --model mfcm --scale none --report qc.html -o", output)
    assert "z = 1, channels 2, 5 and 6 as red" in Path("qc.html").read_text()


def test_a_low_dice_comes_first_and_names_its_class(cli):
    for folder in ("in", "truth"):
        Path(folder).mkdir()
    for number in range(3):
        image, truth = noisy(classes=2, seed=number, pattern="halves")
        truth = (truth * 50).astype(np.uint8)
        truth[:9, :9] = 7 if number == 2 else 50
        iio.imwrite(f"in/{number}.png", as_bytes(image))
        iio.imwrite(f"truth/{number}.png", truth)
    cli("segment in --names pore,rock --truth truth --report qc.html")
    assert states()[0] == ("2", "low Dice")
    page = Path("qc.html").read_text()
    assert re.search(r"0.0 for true class 7 \(not found\), 9\d.\d for true class 50 \(pore\)", page)
    assert "pore <small>(the darkest, typically" in page


def test_a_row_s_command_repeats_its_labels_with_a_mask_and_corrections(cli):
    for folder in ("in", "masks", "fixes"):
        Path(folder).mkdir()
    for number in range(2):
        image, truth = noisy(classes=2, seed=number, pattern="halves")
        marks = np.zeros_like(truth, np.uint8)
        marks[30:36, 20:26] = 2
        iio.imwrite(f"in/{number}.png", as_bytes(image))
        iio.imwrite(f"masks/{number}.png", np.pad(marks[9:-9, 9:-9] * 0 + 255, 9))
        iio.imwrite(f"fixes/{number}.png", marks)
    cli("segment in -k 2 --preset plain --mask masks --scribbles fixes --report qc.html")
    shown = re.search(r"<p>segfcm (segment in/1.png[^<]+)", Path("qc.html").read_text())[1]
    cli("", *shlex.split(html.unescape(shown)), "-o", "again.png")
    assert np.array_equal(iio.imread("again.png"), iio.imread("labels/1.png"))


def test_printing_going_back_and_zooming(cli, browser):
    for number in range(3):
        iio.imwrite(f"{number}.png", as_bytes(noisy(classes=2, seed=number)[0]))
    cli("segment . -k 2 --report qc.html --names", f"a,{'b' * 9}", *["--seed", "0"] * 300)
    find = show(browser)
    assert find("table").rect["y"] < 700, "a long command leaves it on the first screen"
    find("#name").send_keys("1.png")
    browser.get("about:blank")
    browser.back()
    until(lambda: len(column(browser, 1)) == (1 if find("#name").get_attribute("value") else 3))
    find("#name").clear()
    find("#name").send_keys("1.png")
    assert "only 1 of 3" in find("#count").text
    find("tr:not([hidden]) .picture").click()
    until(find("#large").is_displayed)
    fitted = canvas_of(browser)
    find("#larger").click()
    assert not np.array_equal(canvas_of(browser), fitted)
    browser.switch_to.active_element.send_keys("f")
    assert np.array_equal(canvas_of(browser), fitted)
    browser.execute_script("dispatchEvent(new Event('beforeprint'))")
    assert not find("#large").is_displayed()
    browser.set_window_size(1000, 900)
    overflow = browser.execute_script("return document.body.scrollWidth - innerWidth")
    browser.set_window_size(1280, 900)
    assert overflow <= 0


def wells(shares, shape=(100, 100)):
    """Each has its share, in percent, as a bright band. All have faint cells too."""
    random = np.random.default_rng(0)
    Path("in").mkdir()
    for name, share in shares.items():
        light = np.full(shape, 400.0)
        light[::10, ::10] = 480
        light[30 : 30 + share] = 2000
        tifffile.imwrite(f"in/{name}.tif", random.normal(light, 12).astype(np.uint16))


def pictures():
    found = re.findall(r'id="image-(\d+)".*?image/jpeg;base64,([^"]+)', Path("qc.html").read_text())
    return [iio.imread(base64.b64decode(data)) for _, data in sorted(found)]


def test_a_saturated_well_is_warned_of_and_drawn_white(cli):
    wells({"a": 10, "b": 12, "c": 9})
    tifffile.imwrite("in/d.tif", np.full((100, 100), 4095, np.uint16))
    assert "in/d.tif: 100% of it is saturated" in cli("segment in -k 2 --report qc.html").err
    assert states()[0] == ("3", "doubtful")
    assert pictures()[3].min() > 250


def test_a_slide_of_one_class_is_named_by_it(cli):
    iio.imwrite("a.png", as_bytes(np.random.default_rng(0).normal((190, 130, 80), 4, (64, 64, 3))))
    cli("segment a.png --preset ihc --names glass,negative,positive --report qc.html")
    assert states() == [("0", "all positive")]
    assert pictures()[0].mean(axis=(0, 1)) == pytest.approx((190, 130, 80), abs=3), "as it is"


def test_a_bubble_among_few_wells_is_unusual_and_controls_look_empty(cli):
    wells({"a": 0, "b": 0, "c": 0, "d": 5, "e": 7, "f": 40})
    cli("segment in -k 2 --report qc.html")
    assert states()[:3] == [("5", "unusual"), ("3", "fine"), ("4", "fine")]
    assert (pictures()[0].max() < 40, pictures()[3].max() > 240) == (True, True)


def test_doses_are_in_order_and_the_table_can_be_downloaded(cli, browser):
    doses = ["0", "0.01", "0.025", "0.1", "1", "10"]
    wells(dict(zip((f"a  {dose}" for dose in doses), (1, 2, 2, 3, 4, 5), strict=True)))
    cli("segment in -k 2 --report qc.html --report r.csv --names", "gel,my  cells")
    find = show(browser)
    names = [f"in/a  {dose}.tif" for dose in doses]
    plotted = texts(browser, "figure:not([hidden]) svg title")
    assert texts(browser, ".name") == [title.split(":")[0] for title in plotted] == names
    browser.find_elements("css selector", "th button")[2].click()
    assert texts(browser, ".name") == names
    bar = find("figure:not([hidden]) svg rect").rect
    assert bar["height"] > 10
    assert bar["y"] + bar["height"] == pytest.approx(find("svg").rect["y"] + 160, abs=2)
    find("#plotted option:nth-child(2)").click()
    assert texts(browser, "figure:not([hidden]) svg title")[0].endswith(": 99%")
    table = base64.b64decode(find("#download").get_attribute("href").partition(",")[2])
    assert table == Path("r.csv").read_bytes()
    find("td summary").click()
    assert "'in/a  0.tif'" in browser.execute_script(
        "return document.querySelector('td details').innerText"
    )


def test_a_resumed_map_of_grays_that_lacks_a_class_keeps_its_colors(cli):
    np.save("a.npy", np.repeat([[10.0, 10, 200]], 20, 1).repeat(40, 0))
    line = "segment a.npy -k 3 --init fixed:10,100,200 --labels-as gray --skip-existing"
    shown = []
    for _ in range(2):
        cli(line, "--report", "qc.html")
        shown += re.findall(r'data-labels="([^"]+)', Path("qc.html").read_text())
    assert shown[0] == shown[1]


def test_a_volume_s_row_has_its_sizes_and_a_crop_is_shown(cli):
    volume = np.zeros((4, 60, 80), np.uint8)
    volume[:, :20] = 100
    np.save("v.npy", volume)
    cli("segment v.npy -k 2 --axes zyx --spacing 2mm --crop 10:40,0:50 --report qc.html")
    assert "<small>16,000 mm³</small>" in Path("qc.html").read_text()
    assert pictures()[0].shape == (30, 50)


def test_a_count_s_page_numbers_the_objects(cli, browser):
    y, x = np.indices((120, 120)) % 40 - 20
    iio.imwrite(
        "a.png", as_bytes(np.random.default_rng(0).normal(40 + 90 * (np.hypot(y, x) < 9), 3))
    )
    cli("count a.png --report qc.html")
    find = show(browser)
    assert (texts(browser, "th")[3], column(browser, 4)) == ("count", ["9"])
    assert find("#sizes").is_displayed()
    find(".picture").click()
    script = "const c = canvas.nextElementSibling; return c.getContext('2d')"
    script += ".getImageData(0, 0, c.width, c.height).data.some(Boolean)"
    until(lambda: browser.execute_script(script))
