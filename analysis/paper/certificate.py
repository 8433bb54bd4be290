"""`certify`: the paper's constants, conditions and design rules for each point of a study."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from mppilab.analysis.output_files import Out
from mppilab.analysis.paper.contraction import (
    FAILS,
    HOLDS,
    NEEDS_A_STORE,
    NOT_COVERED,
    Constants,
    Row,
    contraction_rows,
    read_constants,
    verdict,
)
from mppilab.analysis.paper.evidence import Evidence
from mppilab.analysis.samples import PointData
from mppilab.analysis.selection import Where, select
from mppilab.analysis.stats.means import notes
from mppilab.control.estimators import theory
from mppilab.study.description import Point, Study
from mppilab.study.errors import InputError
from mppilab.study.kinds.closed_loop import assumptions
from mppilab.study.kinds.closed_loop.paper_conditions import Design, has_burn_in, uses_diffusion
from mppilab.study.kinds.closed_loop.programs.compute import burn_ins
from mppilab.study.kinds.closed_loop.results import CELL_DIMS
from mppilab.study.machine.fresh_process import isolated
from mppilab.study.store.backends.locations import Location
from mppilab.study.store.reader import Store
from mppilab.study.store.results import reading

if TYPE_CHECKING:
    from mppilab.study.spec.overrides import Overrides
    from mppilab.study.spec.source import Spec

PAPER_PSI = 2.26  # the paper gives none; its figures imply 11.86 / 5.25

_BOUNDS = ("bias_bound", "fixed_point_bias", "stability_", "sample_scaling")


def designs_of(study: Study, where: Where, trusted: bool) -> list[tuple[Point, Design]]:
    points = [point for point in select(study, where) if uses_diffusion(point.settings)]
    if not points:
        raise InputError(
            "the certificate is about the adaptive controller with `estimator.rule: diffusion`, and no point has it."
        )
    scouted = [point for point in points if has_burn_in(point.settings)]
    visits = {}
    if scouted:
        study.check_trusted(trusted)
        found = isolated("cpu", burn_ins, [point.settings for point in scouted], study.files)
        visits = {point.index: each for point, each in zip(scouted, found, strict=True)}
    return [(point, Design.of(point.settings, study.files, visits.get(point.index))) for point in points]


def _design_rows(design: Design) -> Iterator[Row]:
    diffusion, field = design.diffusion, design.truth.first
    settled = diffusion.fixed_point(field)
    eigenvalues, mismatch = np.linalg.eigvalsh(settled), float(design.fixed_mismatches.min())
    yield Row("L_sigma", design.lipschitz, detail="steepest change between neighbours")
    yield Row("d_kappa", diffusion.degree, detail=f"{design.settings.estimator.keys['kernel']} kernel")
    yield Row("p_min", float(design.visits.min()), detail=f"{design.settings.estimator.visits} visits")
    yield Row("bias_bound", design.bias_bound, detail="beta d_kappa L_sigma r_N / p_min")
    spread = f"largest over cells; eigenvalues {eigenvalues.min():.3g} to {eigenvalues.max():.3g}"
    yield Row("fixed_point_bias", float(theory.norms(settled - field).max()), detail=spread)
    yield Row("fixed_mismatch", mismatch, detail="largest over cells")
    yield Row("drift_rate", design.truth.drift_rate(design.horizon), detail="epsilon_v")
    unbounded = ": q >= 1 gives no C_v" if math.isinf(design.drift_allowance) else ""
    detail = f"C_v epsilon_v T, T = {design.horizon}{unbounded}"
    yield Row("drift_allowance", design.drift_allowance, verdict(design.drift_allowance < mismatch), detail)
    conditions = {condition.name: condition for condition in design.conditions()}
    premises = ("step_size", "chung_robbins", "detailed_balance", "admissible_field")
    unmet = ", ".join(name for name in premises if not conditions[name].holds)
    caveat = f"; but the theorem also needs {unmet}" if unmet and conditions["payoff"].holds else ""
    for name, condition in conditions.items():
        yield Row(
            name,
            condition.value,
            verdict(condition.holds),
            condition.requirement + (caveat if name == "payoff" else ""),
        )
    yield Row(
        "payoff_margin", design.margin / mismatch if mismatch else -math.inf, detail="as a share of the fixed mismatch"
    )
    for rule, name, words in (
        ("R1", "detailed_balance", "the kernel is reversible"),
        ("R2", "payoff", f"the payoff condition{caveat}"),
    ):
        yield Row(rule, conditions[name].value, verdict(conditions[name].holds), words)


def _unless(rows: Iterable[Row], reasons: Sequence[str], detail: str = "") -> list[Row]:
    """Marks the rows that hold, and the bounds, as not covered if there are any `reasons`. What fails still fails."""

    def is_void(row: Row) -> bool:
        return row.verdict in (HOLDS, NEEDS_A_STORE) or (row.quantity.startswith(_BOUNDS) and not row.verdict)

    return [
        row._replace(verdict=NOT_COVERED, detail=detail or row.detail) if reasons and is_void(row) else row
        for row in rows
    ]


def _rows(design: Design, evidence: Evidence | None, given: Mapping[str, float]) -> tuple[list[Row], float]:
    """All the certificate's rows for one design, and the Ψ for its penalty curves."""
    rows, mismatched = list(_design_rows(design)), list(assumptions.of_the_controller(design.settings))
    rows += _unless(
        contraction_rows(design, given, evidence.worst_errors() if evidence else None), mismatched, notes(*mismatched)
    )
    psi = next((row.value for row in rows if row.quantity == "Psi" and math.isfinite(row.value)), PAPER_PSI)
    reasons = list(assumptions.of_the_plant(design.settings))
    if evidence:
        rows += evidence.rows(psi)
        reasons += evidence.uncovered
    rows = _unless(rows, reasons)
    if refutation := evidence and evidence.against_payoff():
        rows = [
            row._replace(
                verdict=FAILS if row.verdict == HOLDS else row.verdict, detail=f"{row.detail}; but {refutation}"
            )
            if row.quantity in ("payoff", "R2") and row.verdict != FAILS
            else row
            for row in rows
        ]
    return [Row("assumptions", math.nan, NOT_COVERED, notes(*reasons)), *rows] if reasons else rows, psi


def _twin(store: Store, point: Point) -> PointData:
    if "step" not in store.layout.coordinates:
        raise InputError(
            "C is fitted to error curves, and only a calibration study's store has them. Leave out --store."
        )
    for stored in store.study.points:
        if stored.settings == point.settings and (data := PointData(store, stored)).sums("estimator_error").n:
            return data
    raise InputError(f"{store.backend.location} has no trials of one of the spec's points. Run the spec into it first.")


def _certificate(
    study: Study, designs: list[tuple[Point, Design]], store: Store | None, given: Mapping[str, float], out: Out | None
) -> pd.DataFrame:
    records, curves = [], []
    for point, design in designs:
        evidence = Evidence(_twin(store, point), design) if store else None
        rows, psi = _rows(design, evidence, given)
        curves += [(study.labels(point), evidence, psi)] if evidence else []
        records += [study.labels(point) | row._asdict() for row in rows]
    if out is not None:
        from mppilab.analysis.figures.style import save
        from mppilab.analysis.paper.penalties import penalty_figure

        save(penalty_figure(curves), out)
    return pd.DataFrame(records)


def certify(
    spec: "Spec | None" = None,
    store: Location | None = None,
    *,
    constants: Constants = (),
    overrides: "Overrides" = (),
    where: Where = (),
    out: Out | None = None,
    trust_code: bool = False,
) -> pd.DataFrame:
    """Evaluates the paper's conditions, bounds and design rules, as `mppilab certify` does.

    It covers the points that use the adaptive controller with the paper's estimator.

    Args:
        spec: The path of a spec, a bundled study's name, or a mapping. The default is the store's own.
        store: The store of a calibration study. It adds the fitted C and the predicted crossover.
        constants: Constants from your own contraction analysis, as a mapping or as "NAME=VALUE" texts: `mu`, `mu_bar`,
            `contraction_rate`, `c_j`, `z_min`, `delta`, `delta_star`, `eta`, `sample_constant` and `psi`.
        overrides: Changes to `spec`: a mapping of dotted keys to values, or a list of "KEY=VALUE" texts.
        where: Only the points with these labels: a mapping of axes to a label or a list of labels, or a list of
            "AXIS=LABEL" texts.
        out: A .png, .pdf or .svg file for the penalty curves. It needs a `store`.
        trust_code: Allow the store's Python code to run, which a burn-in needs if there is no `spec`.

    Returns:
        A row for each point and `quantity`, with its `value`, its `detail`, and for a condition its `verdict`.

    Raises:
        InputError: If there is neither a spec nor a store, no point uses the paper's estimator, the spec is still to be
            tuned, a constant is wrong, or the store lacks the spec's error curves.
    """
    given = read_constants(constants)
    if store is None and (spec is None or out is not None):
        raise InputError("give a SPEC or a --store." if spec is None else "penalty curves need a --store.")
    study = None
    if spec is not None:
        from mppilab.study.spec.load import load_study

        study = load_study(spec, overrides=overrides)
        if any(point.awaits_tuning for point in study.points):
            raise InputError("this spec's values are still to be tuned. Run it, and then give only its --store.")
        if store is None:
            return _certificate(study, designs_of(study, where, True), None, given, out)

    def work(opened: Store) -> pd.DataFrame:
        chosen = study or opened.study
        return _certificate(chosen, designs_of(chosen, where, trust_code or spec is not None), opened, given, out)

    assert store is not None
    return reading(store, work)


def fixed_point(spec: "Spec", *, where: Where = ()) -> xr.Dataset:
    """Computes the exact field to which the paper's estimator converges at one point.

    Args:
        spec: The path of a spec, a bundled study's name, or a mapping.
        where: Labels that choose one point, if the spec has several: a mapping of axes to labels, or "AXIS=LABEL"
            texts.

    Returns:
        A Dataset of the `fixed_point` Σ* and the `true` field, each (*cells, d, d), and of each cell's `bias`, which is
        the Frobenius norm of their difference.

    Raises:
        InputError: If the spec is wrong, or it does not have exactly one such point with the paper's estimator.
    """
    from mppilab.study.spec.load import load_study

    designs = designs_of(load_study(spec), where, True)
    if len(designs) > 1:
        raise InputError(f"the spec has {len(designs)} such points. Choose one with `where`.")
    design = designs[0][1]
    true, shape = design.truth.first, design.truth.grid.shape
    settled, cells = design.diffusion.fixed_point(true), CELL_DIMS[: len(shape)]
    fields = {"fixed_point": settled, "true": true, "bias": theory.norms(settled - true)}
    return xr.Dataset(
        {
            name: ((*cells, "row", "column")[: len(shape) + each.ndim - 1], each.reshape(*shape, *each.shape[1:]))
            for name, each in fields.items()
        }
    )
