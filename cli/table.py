from mppilab.cli import options
from mppilab.cli.output import show_frame


def command(
    store: options.Store,
    metrics: options.Metrics = None,
    where: options.Where = None,
    confidence: options.Confidence = 0.95,
    format: options.Format = options.Formats.TEXT,
) -> None:
    """Print estimates with their intervals."""
    from mppilab.analysis import table

    show_frame(table(store, metrics=metrics, where=where or (), confidence=confidence), format)
