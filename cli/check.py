from typing import Annotated

import typer

from mppilab.cli import options
from mppilab.cli.output import show

_GPU = typer.Option(
    metavar="CARD", help="Also compile it for this GPU, without having one: a100, a10g, h100, l4 or t4."
)
_CORE_HOURS = typer.Option("--core-hours", help="Also time each program here, and estimate what the study will cost.")


def _figure(value: float) -> str:
    """The value to two digits, which is all that a timing is good for."""
    return f"{float(f'{value:.2g}'):,.10g}"


def command(
    spec: options.Spec,
    trials: options.Trials = None,
    overrides: options.Set = None,
    gpu: Annotated[str | None, _GPU] = None,
    core_hours: Annotated[bool, _CORE_HOURS] = False,
) -> None:
    """Validate a spec, trace its code, and say how large the study is."""
    from mppilab.study import check
    from mppilab.study.labels import spelled
    from mppilab.study.limits import in_units
    from mppilab.study.text import counted
    from mppilab.workers.checked_study import while_checking

    with while_checking():
        points = check(spec, trials=trials, overrides=overrides or (), gpu=gpu, core_hours=core_hours)
    about, trials_each = points.attrs, points["trials"].max()
    show(f"{about['name']}: a valid {about['protocol']} study")
    for dim, labels in about["axes"].items():
        listed = [*labels[:4], "...", labels[-1]] if len(labels) > 6 else labels
        show(f"  {dim} ({len(labels)}): {', '.join(map(spelled, listed))}")
    for sentence in about["files_read"]:
        show(sentence)
    show(f"points: {len(points):,}")
    show(f"trials: {'at most ' if about['capped'] else ''}{points['trials'].sum():,} ({trials_each:,} a point)")
    if tuned := [budget for budget in about["tuning_trials"] if budget]:
        show(f"tuning: {sum(tuned):,} trials more, for {counted(len(tuned), 'point')}")
    if about["returns"]:
        show(f"returns: {', '.join(about['returns'])}")
    else:
        steps = (points["trials"] + about["tuning_trials"]) * points["most_steps"].astype(float)
        show(f"steps: at most {steps.sum():,.0f}")
        show(f"programs to compile: {about['programs']}")
    show(f"store: {'about' if about['returns'] else 'at most'} {in_units(about['stored_bytes'])}")
    if core_hours:
        seconds = sorted(points["step_seconds"] * points["most_steps"])
        each = " to ".join(dict.fromkeys(map(_figure, (seconds[0], seconds[-1]))))
        show(f"core-hours: about {_figure(points['core_hours'].sum())} on this processor, less if trials end early")
        compiling = f", and compiling {_figure(about['compile_seconds'])} s for each worker"
        show(f"  a full trial takes {each} s{compiling if about['compile_seconds'] else ''}")
    for number, needs in enumerate(about.get("gpu", ()), 1):
        show(
            f"program {number} on the {about['card']}: {needs['lanes']:,} lanes, {in_units(needs['bytes'])} of "
            f"{in_units(about['card_bytes'])}, compiled here in {needs['compile_seconds']:.0f} s"
        )
        show(
            f"  a call uses {needs['lanes_used'] / needs['lanes']:.0%} of its lanes, and copies "
            f"{in_units(needs['copied_bytes'])} for {in_units(needs['result_bytes'])} of results"
        )
