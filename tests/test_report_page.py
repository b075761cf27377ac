"""The report page, in a real browser."""

import os
import shutil
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
from images import as_bytes, noisy

ODD_NAME = "<img src=x onerror=alert(1)> & $rows.png"


@pytest.fixture(scope="module")
def browser():
    webdriver = pytest.importorskip("selenium.webdriver")
    if not (shutil.which("chromium") and shutil.which("chromedriver")):
        pytest.skip("chromium and chromedriver are not installed")
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    flags = "headless disable-gpu disable-background-networking disable-component-update"
    for flag in [*flags.split(), *["no-sandbox"] * (os.geteuid() == 0)]:
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as found:
        yield found


def column(browser, number):
    script = "return [...document.querySelectorAll('tbody tr')].map(r => r.cells[%d].textContent)"
    return browser.execute_script(script % number)


@pytest.mark.parametrize("resumed", [False, True])
def test_the_page_leads_with_what_went_wrong_and_sorts(cli, browser, resumed):
    Path("in").mkdir()
    for number in range(1, 11):
        iio.imwrite(f"in/{number}.png", as_bytes(noisy(classes=2, seed=number)[0]))
    iio.imwrite(f"in/{ODD_NAME}", as_bytes(noisy(classes=2, pattern="square")[0]))
    iio.imwrite("in/noise.png", as_bytes(np.random.default_rng(0).normal(99, 9, (64, 64))))
    Path("in/zero.png").touch()
    for _ in range(1 + resumed):
        cli(
            "segment in -k 2 --names <b>,c --report qc.html --report r.csv --skip-existing",
            status=1,
        )
    assert len(Path("r.csv").read_text().splitlines()) == 14
    browser.get(Path("qc.html").absolute().as_uri())
    assert column(browser, 0)[:4] == ["failed", "doubtful", "unusual", "fine"]
    assert column(browser, 2)[:3] == ["in/zero.png", "in/noise.png", f"in/{ODD_NAME}"]
    assert len(browser.find_elements("tag name", "img")) == 12
    assert browser.execute_script("return document.images[0].decode().then(() => true)")
    assert len(browser.find_elements("css selector", "svg a")) == 13
    heads = browser.find_elements("css selector", "th button")
    assert heads[3].text == "<b> %"
    heads[2].click()
    assert column(browser, 2)[1:11] == [f"in/{number}.png" for number in range(1, 11)]
    for sign in (1, -1):
        heads[3].click()
        *shares, empty = column(browser, 3)
        assert (shares, empty) == (sorted(shares, key=lambda text: sign * float(text)), "")
    assert browser.get_log("browser") == []
    assert browser.execute_script("return performance.getEntriesByType('resource')") == []


def test_a_warning_that_most_inputs_share_stands_once(cli):
    for number in range(6):
        np.save(f"{number}.npy", noisy((8, 20, 20))[0])
    cli("segment . -k 3 --report qc.html")
    page = Path("qc.html").read_text()
    assert (page.count("does not name its axes"), page.count("0 doubtful")) == (1, 2)
