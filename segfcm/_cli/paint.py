"""`segfcm paint`"""

import os
import threading
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from segfcm._cli import options, terminal
from segfcm._cli.options import InputFlags, option, path_argument, path_option
from segfcm._cli.results import tell_of_inputs
from segfcm._settings import Settings
from segfcm._text import SettingsError

if TYPE_CHECKING:
    from segfcm._run.jobs import Request
    from segfcm._run.planning import Batch, Inputs


EXAMPLES = """\
segfcm paint scan.png
segfcm paint slices/ --names pore,clay,quartz --save-model rock.json
segfcm paint plate/ --channels 1 --features deep --no-browser --port 8765
"""


@options.with_flags_for(["names", "features"])
def command(
    inputs: Annotated[list[Path], path_argument("INPUT", "Files or folders.")],
    scribbles: Annotated[
        Path | None,
        path_option("--scribbles", "DIR", None, "Where strokes are kept (scribbles/ by default)."),
    ] = None,
    save_model: Annotated[
        Path,
        path_option("--save-model", "FILE", None, "Where the page saves (model.json by default)."),
    ] = Path("model.json"),
    port: Annotated[
        int, option("--port", "N", None, "On 127.0.0.1; a free one by default.", min=0, max=65535)
    ] = 0,
    no_browser: Annotated[
        bool, option("--no-browser", None, None, "Only print the address.")
    ] = False,
    recursive: options.Recursive = False,
    overwrite: options.Overwrite = False,
    **given: Any,
) -> int:
    """Draw scribbles in a browser, and see the labels follow each stroke."""
    flags = InputFlags.taken_from(given)
    request = flags.request(Settings.of(**given), overwrite=overwrite)
    if Path("-") in inputs:
        raise SettingsError("paint keeps the strokes by the input's name; give a file, not -")
    if scribbles and (os.path.isfile(scribbles) or "*" in str(scribbles)):
        raise SettingsError(f"--scribbles {scribbles} is no folder; name a folder to keep them in")

    from segfcm._cli.sharing import load_networks
    from segfcm._pages.inputs import PaintedInputs
    from segfcm._pages.results import PageResults
    from segfcm._pages.routes import Page
    from segfcm._pages.server import Server
    from segfcm._run.stamps import require_free

    wanted = flags.inputs(inputs, recursive)
    scribbles, batch = _folder_for(wanted, request, scribbles)
    batch.check_apart([("--save-model", save_model)])
    if not overwrite:
        require_free(save_model, "--save-model")
    tell_of_inputs(batch, quiet=False)
    found = PaintedInputs(
        batch.jobs, request, scribbles, lambda: _planned(wanted, request, scribbles).jobs
    )
    if len(batch.jobs) == 1 or all(job.problem for job in batch.jobs):
        found.loaded(0)
    if request.uses_networks:
        load_networks(request, has_scribbles=True)

    def command_for(settings: Settings, has_scribbles: bool) -> list[str]:
        asked = settings.given("classes", "preset", "features")
        asked = {name: value for name, value in asked.items() if value != "auto"}
        asked |= {"names": ",".join(settings.names)} if settings.names else {}
        asked |= {"recursive": recursive, "scribbles": scribbles if has_scribbles else None}
        return flags.command(inputs, asked)

    told = ""

    def keep_folder() -> None:
        nonlocal told
        try:
            found.keep_folder()
        except ValueError as error:
            found.notice = f"The folder {scribbles} has gone: {error}."
        if found.notice != told:
            terminal.warn(told := found.notice)

    page = Page(found, PageResults(found), save_model, command_for, terminal.quoted)
    with ExitStack() as running:
        running.callback(found.project.release)
        server = running.enter_context(Server(page.routes, port, keep_folder))
        terminal.say(server.address)
        terminal.note(f"Draw at that address. Strokes are kept in {scribbles}. Ctrl-C ends it.")
        if not no_browser:
            import webbrowser

            once = server.address_for_once()
            threading.Thread(target=webbrowser.open, args=[once], daemon=True).start()
        with suppress(KeyboardInterrupt):
            server.serve_forever()
    return 0


def _folder_for(inputs: "Inputs", request: "Request", named: Path | None) -> tuple[Path, "Batch"]:
    """The first in which no strokes of other images lie under these images' names."""

    from segfcm._run.stamps import has_foreign_strokes

    folder, number = named or Path("scribbles"), 1
    while True:
        batch = _planned(inputs, request, folder)
        if not (job := next((j for j in batch.jobs if has_foreign_strokes(j, request)), None)):
            return folder, batch
        said = f"{job.companions['scribbles']} was drawn on another image than {job.input.path}"
        if named:
            raise ValueError(f"{said}; name another folder with --scribbles")
        number += 1
        folder = Path(f"scribbles-{number}")
        terminal.note(f"{said}, so it is left alone.")


def _planned(inputs: "Inputs", request: "Request", folder: Path) -> "Batch":
    from segfcm._run.planning import plan_batch

    companions = {**inputs.companions, "scribbles": folder if folder.exists() else None}
    return plan_batch(replace(inputs, companions=companions), request, f"{folder}/", False)
