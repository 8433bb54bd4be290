"""The command tree, and the one place where failures become messages and exit statuses."""

import gc
import importlib
import io
import os
import sys
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from mppilab.study.errors import DamageWarning, MppilabError, show_warnings_plainly
from mppilab.study.version import VERSION

# Each name is a module with a function `command`. They import their work when called, so --help is quick.
COMMANDS = {
    "Write a study": ("new", "list", "check", "certify"),
    "Run it": ("run", "resume", "status", "verify", "reproduce", "import"),
    "Read the results": (
        "table",
        "compare",
        "rank",
        "require",
        "explain",
        "timing",
        "plot",
        "report",
        "paths",
        "replay",
        "export",
    ),
    "Use a cluster": ("submit", "jobs", "logs", "stop"),
}


class _BareFlags:
    """Hides the `<bool>` that some releases of Typer write after a flag, which takes no value."""

    def get_params(self, ctx: Any) -> list[Any]:
        parameters = super().get_params(ctx)  # type: ignore[misc]
        for each in parameters:
            if getattr(each, "is_flag", False):
                each.metavar = ""
        return parameters


class _Command(_BareFlags, TyperCommand): ...


class _Group(_BareFlags, TyperGroup): ...


app = typer.Typer(cls=_Group, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

for panel, names in COMMANDS.items():
    for name in names:
        app.command(name, cls=_Command, rich_help_panel=panel)(importlib.import_module(f"mppilab.cli.{name}").command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"mppilab {VERSION}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Monte Carlo studies of sampling-based controllers, with confidence intervals."""


def main() -> None:
    warned = show_warnings_plainly()
    os.environ["JAX_PLATFORMS"] = "cpu"  # this process only checks and reads; each worker chooses for itself
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="mppilab")
    except SystemExit as ending:
        sys.exit(ending.code or int(DamageWarning in warned))
    except (MppilabError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(getattr(error, "exit_status", 1))
    finally:
        gc.freeze()  # or Python spends half a second collecting JAX's and Ray's modules as it exits
