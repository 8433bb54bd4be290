"""`reproduce`: every experiment of the paper, its figures, and one table of published values against ours."""

import os
import textwrap
from collections.abc import Callable, Mapping
from pathlib import Path

import pandas as pd

from mppilab.analysis.figures.cells import cell_figure
from mppilab.analysis.figures.plots import plot
from mppilab.analysis.figures.style import save, styled
from mppilab.analysis.output_files import replacing
from mppilab.analysis.paper.certificate import certify
from mppilab.analysis.paper.claims import CONSTANT, DIRECTION, INCOMPARABLE, MEASURED, all_claims
from mppilab.analysis.paper.qualitative import CONFIDENCE
from mppilab.analysis.text.formats import WIDTH, render
from mppilab.study.errors import InputError
from mppilab.study.store.backends.locations import is_s3
from mppilab.study.store.results import reading

EXPERIMENTS = (
    "convergence",
    "strong-diffusion",
    "kernels",
    "terminal-cost",
    "scenario-a",
    "scenario-b",
    "sampling-std",
    "obstacle-dense",
)
_QUICK_TRIALS = 20
_SECTIONS = {
    DIRECTION: f"Claims of direction, on our set-up. Each says that ours is above 0; {CONFIDENCE:.1%} intervals.",
    MEASURED: "Measured values, with 95% intervals.",
    CONSTANT: "Constants that the definitions fix. They check our reading of the paper, and not its method.",
}


def in_sections(claims: pd.DataFrame, format: str) -> str:
    """The table of `reproduce` for reading, with each kind of claim apart. Plain text leaves out the reasons."""
    blocks = []
    for kind, title in _SECTIONS.items():
        columns = ["claim", "ours", "verdict"] if kind == DIRECTION else ["claim", "published", "ours", "verdict"]
        rows = claims.loc[claims["kind"] == kind, columns + (["why"] if format != "text" and kind != CONSTANT else [])]
        shown = rows.replace(INCOMPARABLE, "n/c") if format == "text" else rows
        blocks += [textwrap.fill(title, WIDTH), render(shown, format)]
        if thin := claims.loc[rows.index, "why"].str.contains("too few").sum():
            blocks.append(f"{thin} of these intervals rest on too few trials, and may cover too little.")
    return "\n\n".join(blocks)


def _draw(stores: Mapping[str, Path], out: Path) -> None:
    plot(stores["convergence"], out / "convergence.png")
    certify(store=stores["convergence"], out=out / "payoff.png")
    certify(store=stores["strong-diffusion"], out=out / "strong-diffusion.png")
    with styled():
        dims = ["environment", "kernel"]
        maps = reading(stores["kernels"], lambda store: cell_figure(store, store.study.points, dims, across=5))
    save(maps, out / "kernels.png")
    plot(stores["terminal-cost"], out / "terminal-cost.png")
    plot(stores["scenario-a"], out / "scenario-a.png")
    plot(stores["scenario-b"], out / "scenario-b.png")
    plot(stores["scenario-b"], out / "scenario-b-error.png", metric="estimator_error", where={"covariance": "adaptive"})
    plot(stores["sampling-std"], out / "sampling-std.png", metric="tracking_error", kind="line")
    plot(stores["obstacle-dense"], out / "obstacle-dense.png", metric="collision_rate")


def reproduce(out: str | os.PathLike[str], run_all: Callable[..., None], *, quick: bool = False) -> pd.DataFrame:
    """Runs every experiment of the paper, and sets its published values against ours, as `mppilab reproduce` does.

    It computes only the trials that are missing, so calling it again goes on where it stopped.

    Args:
        out: A folder on this machine, for the stores, the figures and the table.
        run_all: Pass `mppilab.workers.run_all`. It is an argument because `analysis` never starts Ray itself.
        quick: Run only 20 trials at each point. A later full run keeps them.

    Returns:
        A row for each `claim`, with the `published` value, `ours`, the `verdict` and `why`. Our value is also given as
        `estimate`, `low` and `high`. `kind` is "direction", "measured" or "constant".

    Raises:
        InputError: If `out` is on S3, or cannot be written.
        MppilabError: If a run cannot be finished.
    """
    if is_s3(out):
        raise InputError("reproduce writes figures too, so --out must be a folder on this machine.")
    folder = Path(out).expanduser()
    stores = {name: folder / "stores" / f"{name}.zarr" for name in EXPERIMENTS}
    run_all(stores, trials=_QUICK_TRIALS if quick else None)
    _draw(stores, folder)
    frame = all_claims(stores)
    for name, text in (("md", in_sections(frame, "markdown")), ("csv", render(frame, "csv"))):
        with replacing(folder / f"reproduction.{name}") as path:
            path.write_text(text + "\n", encoding="utf-8")
    return frame
