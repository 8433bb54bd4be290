"""The payoff theorem's picture: the adaptive and the fixed controller's penalties over time."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mppilab.analysis.figures.curves import draw_band
from mppilab.analysis.figures.style import COLOURS, add_legend, described, panels, plain_log_ticks, styled
from mppilab.analysis.paper.evidence import Evidence
from mppilab.analysis.text.rounding import plain_number

# A point's labels, its store's evidence, and Ψ.
Curve = tuple[Mapping[str, Any], Evidence, float]


def penalty_figure(curves: Sequence[Curve]) -> Figure:
    with styled():
        figure, every = panels(len(curves), sharey=True)
        legend, highest = {}, 0.0
        for axes, (labels, evidence, psi) in zip(every, curves, strict=True):
            data, design = evidence.data, evidence.design
            steps, sums, floor = (data.steps, data.sums("estimator_error"), design.bias_bound + design.drift_allowance)
            legend["adaptive, with 95% band"] = draw_band(axes, steps, sums.band(0.95), 0, psi)
            (legend["fixed"],) = axes.plot(steps, psi * data.threshold(), color=COLOURS[1])
            highest = max(highest, psi * sums.mean.max(), psi * data.threshold().max())
            if 0 < floor < np.inf and evidence.is_covered:
                highest = max(highest, psi * floor)
                legend["bias bound"] = axes.axhline(psi * floor, color="0.3", linestyle=":")
                if evidence.fits:
                    bound = psi * (evidence.constant / np.sqrt(steps[1:]) + floor)
                    (legend["fitted C / √k + bias bound"],) = axes.plot(steps[1:], bound, "--", color=COLOURS[2])
            observed = data.crossing().estimate
            if np.isfinite(observed):
                legend["crossover"] = axes.axvline(observed, color="0.3", linestyle="-.", linewidth=0.9)
            predicted = plain_number(evidence.prediction) if np.isfinite(evidence.prediction) else "none"
            title = f"{described(labels)}\ncrossover {plain_number(observed, design.horizon)}, predicted {predicted}"
            axes.set(title=title.strip(), xlabel="step", ylabel=f"penalty ψ, Ψ = {psi:.3g}", yscale="log")
        every[0].set_ylim(top=1.5 * highest)
        plain_log_ticks(every[0].yaxis)
        add_legend(figure, legend, 5)
    return figure
