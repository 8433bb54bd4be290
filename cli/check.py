from mppilab.cli import options
from mppilab.cli.output import show


def command(spec: options.Spec, trials: options.Trials = None, overrides: options.Set = None) -> None:
    """Validate a spec, trace its code, and say how large the study is."""
    from mppilab.study import check
    from mppilab.study.labels import spelled
    from mppilab.study.limits import in_units

    points = check(spec, trials=trials, overrides=overrides or ())
    about, trials_each = points.attrs, points["trials"].max()
    show(f"{about['name']}: a valid {about['protocol']} study")
    for dim, labels in about["axes"].items():
        listed = [*labels[:4], "...", labels[-1]] if len(labels) > 6 else labels
        show(f"  {dim} ({len(labels)}): {', '.join(map(spelled, listed))}")
    for sentence in about["files_read"]:
        show(sentence)
    show(f"points: {len(points):,}")
    show(f"trials: {'at most ' * about['capped']}{points['trials'].sum():,} ({trials_each:,} a point)")
    show(f"steps: at most {(points['trials'] * points['most_steps'].astype(float)).sum():,.0f}")
    show(f"programs to compile: {about['programs']}")
    show(f"store: at most {in_units(about['stored_bytes'])}")
