import json
import os
from dataclasses import dataclass
from pathlib import Path

import pytest

from segfcm._cli.app import run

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
