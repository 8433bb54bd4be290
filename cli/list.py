from mppilab.cli import options
from mppilab.cli.output import show_frame


def command(format: options.Format = options.Formats.TEXT) -> None:
    """List the bundled studies, systems, controllers and estimators."""
    from mppilab.study import bundled

    show_frame(bundled(), format)
