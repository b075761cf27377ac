"""Real browsers, and `segfcm paint` as a person uses it."""

import base64
import os
import shutil
import socket
import socketserver
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, suppress
from urllib.parse import urlsplit

import imageio.v3 as iio

PROGRAMS = {"chromium": ("chromium", "chromedriver"), "firefox": ("firefox-esr", "geckodriver")}


def lacking(name):
    return next((program for program in PROGRAMS[name] if not shutil.which(program)), None)


def start(name, *more_flags):
    from selenium import webdriver

    program, driver = map(shutil.which, PROGRAMS[name])
    options = webdriver.ChromeOptions() if name == "chromium" else webdriver.FirefoxOptions()
    options.binary_location, flags = program, ["headless", *more_flags]
    if name == "chromium":
        flags += ["disable-gpu", "disable-background-networking", "disable-component-update"]
        flags += ["no-sandbox"] * (os.geteuid() == 0)
    for flag in flags:
        options.add_argument(f"--{flag}")
    if name == "chromium":
        found = webdriver.Chrome(options, webdriver.ChromeService(driver))
    else:
        found = webdriver.Firefox(options, webdriver.FirefoxService(driver))
    found.set_window_size(1280, 900)
    return found


def until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "it never came to pass"
        time.sleep(0.03)
    return found


def canvas_of(browser):
    """What the viewer shows once it is drawn, as (y, x, 3)."""
    address = browser.execute_async_script(
        "requestAnimationFrame(() => arguments[0](document.getElementById('canvas').toDataURL()))"
    )
    return iio.imread(base64.b64decode(address.partition(",")[2]))[..., :3]


class Server:
    def __init__(self, *words):
        command = [sys.executable, "-m", "segfcm", "paint", *map(str, words), "--no-browser"]
        self.process = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
        self.address = self.process.stdout.readline().strip()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.communicate()


@contextmanager
def forwarded(server):
    """The server's address has another port meanwhile, as through `ssh -L`."""
    port = urlsplit(server.address).port

    def pass_on(source, target):
        with suppress(OSError):
            while data := source.recv(1 << 16):
                target.sendall(data)
            target.shutdown(socket.SHUT_WR)

    def connect(request, *_):
        with socket.create_connection(("127.0.0.1", port)) as far:
            threading.Thread(target=pass_on, args=(request, far), daemon=True).start()
            pass_on(far, request)

    tunnel = socketserver.ThreadingTCPServer(("127.0.0.1", 0), connect)
    tunnel.daemon_threads = True
    threading.Thread(target=tunnel.serve_forever, daemon=True).start()
    server.address = server.address.replace(f":{port}/", f":{tunnel.server_address[1]}/")
    with tunnel:
        yield
        tunnel.shutdown()


class Page:
    """The paint page. Places are (x, y) in an image of `shape` that is fitted to the view."""

    def __init__(self, browser, server, shape):
        self.browser, self.shape = browser, shape
        browser.get("about:blank")
        browser.get(server.address)
        self.settle()

    def __getitem__(self, selector):
        return self.browser.find_element("css selector", selector)

    def settle(self):
        until(lambda: self["body"].get_attribute("aria-busy") == "false")

    def click(self, selector):
        self[selector].click()
        self.settle()

    def press(self, key):
        self["body"].send_keys(key)
        self.settle()

    def on_screen(self, x, y):
        box = self.browser.execute_script("return canvas.getBoundingClientRect().toJSON()")
        zoom = min(box["height"] / self.shape[0], box["width"] / self.shape[1])
        return (
            round(box["x"] + box["width"] / 2 + (x + 0.5 - self.shape[1] / 2) * zoom),
            round(box["y"] + box["height"] / 2 + (y + 0.5 - self.shape[0] / 2) * zoom),
        )

    def gesture(self, kind, *paths):
        """Pointers go along their paths at once."""
        from selenium.webdriver.common.actions.action_builder import ActionBuilder

        builder = ActionBuilder(self.browser)
        for number, path in enumerate(paths):
            pointer = builder.add_pointer_input(kind, f"{kind} {number}")
            for at, place in enumerate(path):
                pointer.create_pointer_move(30, *self.on_screen(*place), origin="viewport")
                if at == 0:
                    pointer.create_pointer_down(button=0)
            pointer.create_pointer_up(0)
        builder.perform()

    def draw(self, label, *places, kind="mouse"):
        self.press(str(label))
        self.gesture(kind, places)
        self.settle()

    @property
    def shares(self):
        found = self.browser.find_elements("css selector", "#classes output")
        return [float(each.text.rstrip("%") or 0) for each in found]
