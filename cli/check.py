from typing import Annotated

import typer

from mppilab.cli import options
from mppilab.cli.output import show

_GPU = typer.Option(
    metavar="CARD", help="Also compile it for this GPU, without having one: a100, a10g, h100, l4 or t4."
)


def command(
    spec: options.Spec,
    trials: options.Trials = None,
    overrides: options.Set = None,
    gpu: Annotated[str | None, _GPU] = None,
) -> None:
    """Validate a spec, trace its code, and say how large the study is."""
    from mppilab.study import check
    from mppilab.study.labels import spelled
    from mppilab.study.limits import in_units
    from mppilab.workers.checked_study import while_checking

    with while_checking():
        points = check(spec, trials=trials, overrides=overrides or (), gpu=gpu)
    about, trials_each = points.attrs, points["trials"].max()
    show(f"{about['name']}: a valid {about['protocol']} study")
    for dim, labels in about["axes"].items():
        listed = [*labels[:4], "...", labels[-1]] if len(labels) > 6 else labels
        show(f"  {dim} ({len(labels)}): {', '.join(map(spelled, listed))}")
    for sentence in about["files_read"]:
        show(sentence)
    show(f"points: {len(points):,}")
    show(f"trials: {'at most ' * about['capped']}{points['trials'].sum():,} ({trials_each:,} a point)")
    if tuned := [budget for budget in about["tuning_trials"] if budget]:
        show(f"tuning: {sum(tuned):,} trials more, for {len(tuned):,} point{'s' * (len(tuned) > 1)}")
    steps = (points["trials"] + about["tuning_trials"]) * points["most_steps"].astype(float)
    show(f"steps: at most {steps.sum():,.0f}")
    show(f"programs to compile: {about['programs']}")
    show(f"store: at most {in_units(about['stored_bytes'])}")
    for number, needs in enumerate(about.get("gpu", ()), 1):
        show(
            f"program {number} on the {about['card']}: {needs['lanes']:,} lanes, {in_units(needs['bytes'])} of "
            f"{in_units(about['card_bytes'])}, compiled here in {needs['compile_seconds']:.0f} s"
        )
