"""The `segfcm` command. Nothing here imports NumPy or Numba before a command needs them."""

import gc
import logging
import os
import signal
import sys
import warnings
from typing import Annotated

import typer

from segfcm import __version__
from segfcm._cli import cluster, compare, count, measure, paint, score, segment, synth
from segfcm._cli.options import Command
from segfcm._cli.terminal import complain
from segfcm._text import SettingsError, with_flags

app = typer.Typer(
    name="segfcm",
    rich_markup_mode=None,
    help="Split an image or volume into classes by fuzzy c-means (pKMFCM), and measure them.",
    epilog="Start with:  segfcm segment scan.png -k 3 --preview",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for _module in (segment, count, paint, measure, score, synth, compare, cluster):
    _name = _module.__name__.rpartition(".")[2]
    app.command(_name, cls=Command, epilog=_module.EXAMPLES)(_module.command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"segfcm {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    logging.getLogger().addHandler(logging.NullHandler())  # what matters becomes a message of ours


def run(arguments: list[str]) -> int:
    """Run a command line, and return its exit status."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return app(arguments, prog_name="segfcm", standalone_mode=False) or 0
    except SettingsError as error:
        complain(with_flags(error))
        return 2
    except (KeyboardInterrupt, typer.Abort):
        return 130
    except (ValueError, OSError, MemoryError) as error:
        if not isinstance(error, BrokenPipeError):
            complain(with_flags(error) or "the memory ran out; ask for less")
        return 1
    except Exception as error:
        if not hasattr(error, "format_message"):  # Typer does not export its usage error
            raise
        if arguments:
            is_command = arguments[0] in typer.main.get_group(app).commands
            command = f"segfcm {arguments[0]}" if is_command else "segfcm"
            complain(f"{error.format_message().rstrip('.')}; see {command} --help")
        else:
            print(error.format_message())
        return 2


def main() -> None:
    # BLAS would start a thread for each core, and spin them against ours.
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")  # Typer would search all packages
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # clean up as after Ctrl-C
    status = run(sys.argv[1:])
    gc.freeze()  # the last collection would only free what the exit frees
    if status == 130:
        complain("interrupted; finished outputs are whole, and --skip-existing does the rest")
    sys.exit(status)
