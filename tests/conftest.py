import json
import os
import threading
from dataclasses import dataclass
from pathlib import Path

import imageio.v3 as iio
import pytest
from images import as_bytes, noisy
from paint_client import Client

from segfcm._cli.app import run
from segfcm._paint.server import Server

ROOT = Path(__file__).parent.parent


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def records(self):
        return [json.loads(line) for line in self.out.splitlines()]

    @property
    def record(self):
        (only,) = self.records
        return only

    @property
    def errors(self):
        return [line for line in self.err.splitlines() if line.startswith("error: ")]


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command line in this process, in an empty folder, and checks its exit status."""
    monkeypatch.chdir(tmp_path)

    def call(line, *more, status=0):
        found = run([*line.split(), *map(str, more)])
        outcome = Outcome(found, *capsys.readouterr())
        assert found == status, outcome.err
        assert "please report this" not in outcome.err
        return outcome

    return call


@pytest.fixture(scope="session")
def data():
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the labelled images are not in ../shared/data")
    return folder


@pytest.fixture(scope="session", params=["chromium", "firefox"])
def browser(request):
    pytest.importorskip("selenium")
    import browsers

    if lacking := browsers.lacking(request.param):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{lacking} is not installed")
    with browsers.start(request.param) as driver:
        yield driver


@pytest.fixture
def paint(cli, monkeypatch):
    """Runs the command in a thread of this process."""
    servers, serve = [], Server.serve_forever

    def start(line):
        count, is_up = len(servers), threading.Event()

        def announced(server):
            server.thread = threading.current_thread()
            servers.append(server)
            is_up.set()
            serve(server, 0.02)

        monkeypatch.setattr(Server, "serve_forever", announced)
        words = ["paint", *line.split(), "--no-browser"]
        threading.Thread(target=lambda: (run(words), is_up.set())).start()
        is_up.wait()
        return Client(servers[count])

    Path("in").mkdir()
    for seed in range(3):
        iio.imwrite(f"in/{seed}.png", as_bytes(noisy((96, 96), seed=seed)[0]))
    yield start
    for server in servers:
        server.shutdown()
