"""The base class of `function` and `imported`."""

from collections.abc import Mapping, Sequence

from mppilab.study.description import Variable
from mppilab.study.kinds.base import Clock, Own, TrialKind, Usual
from mppilab.study.kinds.plain import results
from mppilab.study.metrics.catalogue import Catalogue
from mppilab.study.metrics.spec import MetricSpec
from mppilab.study.variables import Ticks

_MOST_FIGURES = 4
_RATES = ("goal_rate", "collision_rate", "timeout_rate")


class PlainResults(TrialKind[Own]):
    reserved = results.RESERVED_NAMES
    dimensions: Mapping[str, tuple[str, str]] = {}
    usual = Usual(table=(), compared=(), leading=(), figures=(), failure="failed")

    def metrics(self, variables: Sequence[Variable]) -> list[MetricSpec]:
        return list(results.metrics_of(variables))

    def usual_of(self, catalogue: Catalogue) -> Usual:
        rates: tuple[str, ...] = _RATES if catalogue.bases.keys() >= set(_RATES) else ()
        first, *others = (*rates[:1], *catalogue.own_names, "failed_rate")
        figures = tuple(("auto", name) for name in (first, *others[:-1][: _MOST_FIGURES - 1]))
        return self.usual._replace(table=rates, compared=rates, leading=(first,), figures=figures)

    def ticks(self, settings: Own, dim: str) -> Ticks:
        raise KeyError(dim)  # each curve's variable has its own size

    def clock(self, settings: Own) -> Clock:
        return Clock()
