"""`segfcm paint`"""

import os
import shlex
import subprocess
import threading
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Literal

from segfcm._cli import options, terminal
from segfcm._cli.options import option, path_argument, path_option
from segfcm._io.choices import Reading, parse_crop
from segfcm._settings import Settings, as_flags
from segfcm._text import SettingsError

EXAMPLES = """\
segfcm paint scan.png
segfcm paint slices/ --names pore,clay,quartz --save-model rock.json
segfcm paint plate/ --channels 1 --features deep --no-browser --port 8765
"""


def command(
    inputs: Annotated[list[Path], path_argument("INPUT", "Files or folders.")],
    names: Annotated[
        str | None,
        option("--names", "NAME,...", None, "The classes, in the order of their labels."),
    ] = None,
    scribbles: Annotated[
        Path,
        path_option("--scribbles", "DIR", None, "Where strokes are kept (scribbles/ by default)."),
    ] = Path("scribbles"),
    save_model: Annotated[
        Path,
        path_option("--save-model", "FILE", None, "Where the page saves (model.json by default)."),
    ] = Path("model.json"),
    features: Annotated[
        Literal["basic", "deep"] | None,
        option("--features", "basic|deep", None, "deep adds pretrained networks."),
    ] = None,
    port: Annotated[
        int, option("--port", "N", None, "On 127.0.0.1; a free one by default.", min=0, max=65535)
    ] = 0,
    no_browser: Annotated[
        bool, option("--no-browser", None, None, "Only print the address.")
    ] = False,
    mask: options.Mask = None,
    mask_label: options.MaskLabel = None,
    channels: options.Channels = None,
    stack: options.Stack = None,
    crop: options.Crop = None,
    spacing: options.Spacing = None,
    axes: options.Axes = None,
    raw: options.Raw = None,
    recursive: options.Recursive = False,
    max_memory: options.MaxMemory = None,
    overwrite: options.Overwrite = False,
) -> int:
    """Draw scribbles in a browser, and see the labels follow each stroke."""
    settings, reading = (
        Settings.of(names=names, features=features),
        Reading.of(axes, channels, spacing, raw),
    )
    if Path("-") in inputs:
        raise SettingsError("paint keeps the strokes by the input's name; give a file, not -")
    if os.path.isfile(scribbles) or "*" in str(scribbles):
        raise SettingsError(f"--scribbles {scribbles} is no folder; name a folder to keep them in")

    from segfcm._cli.sharing import load_networks
    from segfcm._run.jobs import Request
    from segfcm._run.planning import Inputs, plan_batch
    from segfcm._web import inputs as painted
    from segfcm._web.results import Results
    from segfcm._web.routes import Page
    from segfcm._web.server import Server

    request = Request(
        settings,
        reading=reading,
        crop=parse_crop(crop),
        named_mask=options.named_mask(mask),
        mask_labels=options.mask_labels(mask_label, mask),
        overwrite=overwrite,
        max_memory=options.memory_limit(max_memory),
    )
    companions = {
        "mask": options.mask_file(mask),
        "scribbles": scribbles if scribbles.exists() else None,
    }
    batch = plan_batch(
        Inputs(inputs, companions, recursive, stack), request, f"{scribbles}/", False
    )
    batch.check_free([("--save-model", save_model)], overwrite=overwrite)
    found = painted.Inputs(batch.jobs, request, scribbles)
    if len(batch.jobs) == 1 or all(job.problem for job in batch.jobs):
        found.loaded(0)
    if request.uses_networks:
        load_networks(request, has_scribbles=True)
    given = {"mask": mask, "channels": channels, "stack": stack, "crop": crop, "spacing": spacing}
    given |= {"mask_label": mask_label, "axes": axes, "raw": raw, "max_memory": max_memory}
    words = [options.as_argument(path) for path in inputs]
    words += as_flags(
        {name: value for name, value in given.items() if value} | {"recursive": recursive}
    )

    def command_for(settings: Settings, has_scribbles: bool) -> str:
        asked = settings.given("classes", "preset", "features")
        asked = {name: value for name, value in asked.items() if value != "auto"}
        asked |= {"names": ",".join(settings.names)} if settings.names else {}
        line = ["segfcm", "segment", *words, *["--scribbles", str(scribbles)] * has_scribbles]
        return (subprocess.list2cmdline if os.name == "nt" else shlex.join)(line + as_flags(asked))

    with Server(Page(found, Results(found), save_model, command_for).routes, port) as server:
        terminal.say(server.address)
        terminal.note(f"Draw at that address. Strokes are kept in {scribbles}. Ctrl-C ends it.")
        if not no_browser:
            import webbrowser

            threading.Thread(target=webbrowser.open, args=[server.address], daemon=True).start()
        with suppress(KeyboardInterrupt):
            server.serve_forever()
    return 0
