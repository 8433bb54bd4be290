"""The command tree, and the one place where failures become messages and exit statuses."""

import importlib
import importlib.util
import os
import sys
import warnings
from typing import Annotated, Any

import typer

from mppilab.study.errors import MppilabError, MppilabWarning
from mppilab.study.version import VERSION

# Each name is a module with a function `command`. They import their work when called, so --help is quick.
COMMANDS = {
    "Write a study": ("new", "list", "check", "certify"),
    "Run it": ("run", "resume", "status", "verify", "reproduce"),
    "Read the results": ("table", "compare", "plot", "report", "replay", "export"),
    "Use a cluster": ("submit", "jobs", "logs", "stop"),
}

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

for panel, names in COMMANDS.items():
    for name in names:
        if importlib.util.find_spec(f"mppilab.cli.{name}"):
            app.command(name, rich_help_panel=panel)(importlib.import_module(f"mppilab.cli.{name}").command)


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


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def main() -> None:
    warnings.showwarning = _show_warning
    warnings.simplefilter("default", MppilabWarning)
    try:
        app(prog_name="mppilab")
    except MppilabError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains again at exit
        sys.exit(1)
    except OSError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(1)
