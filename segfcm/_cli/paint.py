"""`segfcm paint`"""

import os
import threading
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from segfcm._cli import options, terminal
from segfcm._cli.options import InputFlags, option, path_argument, path_option
from segfcm._cli.results import tell_of_inputs
from segfcm._settings import Settings
from segfcm._text import SettingsError

if TYPE_CHECKING:
    from segfcm._paint.routes import Page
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
    output: Annotated[
        Path,
        path_option("-o --output", "FOLDER", None, "Where the page writes (labels/ by default)."),
    ] = Path("labels"),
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
    from segfcm._paint.belonging import Images, folder_for
    from segfcm._paint.classes import ClassEditor
    from segfcm._paint.inputs import PaintedInputs
    from segfcm._paint.results import PageResults
    from segfcm._paint.routes import Page
    from segfcm._run.planning import names_a_file
    from segfcm._run.stamps import require_free

    if names_a_file(str(output)):
        raise SettingsError(f"-o {output} is a file; name a folder for the labels")
    plan = partial(_planned, flags.inputs(inputs, recursive), request)
    folder = folder_for(scribbles, lambda place: Images(plan(place).jobs, request, place))
    batch = plan(folder)
    batch.check_apart([("--save-model", save_model)])
    if not overwrite:
        require_free(save_model, "--save-model")
    tell_of_inputs(batch, quiet=False)
    if request.uses_networks:
        load_networks(request, has_scribbles=True)

    def command_for(name: str, settings: Settings, has_scribbles: bool) -> list[str]:
        asked = settings.given("classes", "preset", "features")
        asked = {name: value for name, value in asked.items() if value != "auto"}
        asked |= {"names": ",".join(settings.names)} if settings.names else {}
        asked |= {"recursive": recursive, "scribbles": folder if has_scribbles else None}
        return flags.command(inputs, asked | {"correct": settings.corrects}, name)

    found = PaintedInputs(request, folder, lambda: plan(folder).jobs)
    try:
        if len(batch.jobs) == 1 or all(job.problem for job in batch.jobs):
            found.loaded(0)
        results = PageResults(found)
        classes = ClassEditor(found, results)
        page = Page(found, results, classes, save_model, output, command_for, terminal.quoted)
        _serve(page, port, opens_browser=not no_browser)
    finally:
        found.project.release()
    return 0


def _serve(page: "Page", port: int, opens_browser: bool) -> None:
    from segfcm._paint.server import Server

    inputs = page.inputs
    folder = inputs.project.folder
    told = ""

    def keep_folder() -> None:
        nonlocal told
        try:
            inputs.keep_folder()
        except ValueError as error:
            inputs.notice = f"The folder {folder} has gone: {error}."
        if inputs.notice != told:
            terminal.warn(told := inputs.notice)

    with Server(page.routes, port, keep_folder) as server:
        terminal.say(server.address)
        terminal.note(f"Draw at that address. Strokes are kept in {folder}. Ctrl-C ends it.")
        if opens_browser:
            import webbrowser

            once = server.address_for_once()
            threading.Thread(target=webbrowser.open, args=[once], daemon=True).start()
        with suppress(KeyboardInterrupt):
            server.serve_forever()


def _planned(inputs: "Inputs", request: "Request", folder: Path) -> "Batch":
    from segfcm._run.planning import plan_batch

    companions = {**inputs.companions, "scribbles": folder if folder.exists() else None}
    return plan_batch(replace(inputs, companions=companions), request, f"{folder}/", False)
