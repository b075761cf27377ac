"""`--help`, which fits on about one screen, and `--help-all`."""

from typing import Any

from typer.core import TyperCommand

from segfcm._settings import INPUT, MODEL, PREPARING, SOLVING

OBJECTS, OUTPUT, SCORING = "Objects", "Output", "Scoring"
MANY, LARGE = "Many images", "Larger than memory"
_EVERYDAY = (None, OBJECTS)
_SECTIONS = (*_EVERYDAY, INPUT, OUTPUT, SCORING, MANY, LARGE, PREPARING, SOLVING, MODEL)
_MOST_FLAGS = 20  # a command with no more than these shows them all


class Command(TyperCommand):
    """A command whose flags stand in sections, the everyday ones first and the paper's last."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        flags = args[: args.index("--")] if "--" in args else args
        ctx.meta["words"] = list(args)
        ctx.meta["shows_all"] = "--help-all" in flags or len(self.params) <= _MOST_FLAGS
        return super().parse_args(ctx, ["--help"] if "--help-all" in flags else args)

    def format_help(self, ctx: Any, formatter: Any) -> None:
        shows_all = ctx.meta.get("shows_all")
        self.format_usage(ctx, formatter)
        self.format_help_text(ctx, formatter)
        for section in _SECTIONS if shows_all else _EVERYDAY:
            rows = [
                _row(parameter)
                for parameter in self.params
                if getattr(parameter, "rich_help_panel", None) == section
            ]
            if rows:
                with formatter.section(section or "Options"):
                    formatter.write_dl(rows, col_max=22)
        formatter.write("\nExamples:\n")
        formatter.write("".join(f"  {line}\n" for line in (self.epilog or "").splitlines()))
        if not shows_all:
            formatter.write(
                f"\nFor all flags, the paper's among them: {ctx.command_path} --help-all\n"
            )


def _row(parameter: Any) -> tuple[str, str]:
    """The flag with its placeholder, and no Python type."""
    names = [name for name in (*parameter.opts, *parameter.secondary_opts) if name[0] == "-"]
    return f"{', '.join(names)} {parameter.metavar or ''}".strip(), parameter.help or ""
