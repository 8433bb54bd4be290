"""The arguments and options that several commands take."""

import enum
from typing import Annotated

from typer import Argument, BadParameter, Option

from mppilab.study.text import number


class Formats(enum.StrEnum):
    TEXT = "text"
    CSV = "csv"
    JSON = "json"
    MARKDOWN = "markdown"
    LATEX = "latex"


class Devices(enum.StrEnum):
    AUTO = "auto"
    CPU = "cpu"
    GPU = "gpu"


def count(text: str) -> int:
    """Parses a whole number, which may be written as 1e4 or 10_000."""
    value = number(text)
    if value is None or not float(value).is_integer():
        raise BadParameter(f"{text!r} is not a whole number.")
    return int(value)


Spec = Annotated[str, Argument(help="A YAML or JSON file, or a bundled study's name.")]
Store = Annotated[str, Argument(help="A folder, or s3://bucket/prefix.")]
Job = Annotated[str, Argument(help="The id that `submit` printed.")]

Trials = Annotated[int | None, Option(metavar="N", parser=count, help="Trials for each point.")]
Set = Annotated[list[str] | None, Option("--set", metavar="KEY=VALUE", help="Change a key of the spec.")]
Episode = Annotated[int | None, Option(metavar="N", help="Of a learning trial. By default the last.")]
TrustCode = Annotated[bool, Option("--trust-code", help="Run the Python code that the store holds.")]

Workers = Annotated[int | None, Option(metavar="N", help="At most this many workers. By default, all that fit.")]
Device = Annotated[Devices, Option(case_sensitive=False, help="What the workers compute on.")]
GpuFraction = Annotated[float, Option(metavar="SHARE", help="The share of a GPU, and of its memory, for each worker.")]
Wait = Annotated[float | None, Option(metavar="SECONDS", help="How long a cluster may have no worker.")]
Timeout = Annotated[
    float | None,
    Option(metavar="SECONDS", help="How long one trial may take. By default 120 s or more, by its size."),
]
Head = Annotated[str | None, Option("--address", metavar="ADDRESS", help="On a cluster's head: `auto` or HOST:PORT.")]
Dashboard = Annotated[
    str | None, Option("--address", metavar="URL", help="The Ray dashboard, or else $MPPILAB_ADDRESS.")
]

Format = Annotated[Formats, Option("--format", case_sensitive=False, help="CSV and JSON keep full precision.")]
Where = Annotated[list[str] | None, Option("--where", metavar="AXIS=LABEL", help="Only these labels.")]
Metrics = Annotated[list[str] | None, Option("--metric", "--metrics", metavar="NAME", help="These metrics, or `all`.")]
Confidence = Annotated[float, Option(metavar="LEVEL", help="The level of every interval.")]
