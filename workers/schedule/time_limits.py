"""How long to wait for a block.

Nothing tells an endless trial from a slow one, so the wait has three stages. First a warning names the point, then it
makes way for the others, and only much later is it given up.
"""

from typing import NamedTuple

from mppilab.study.kinds.base import Workload

TRIAL_SECONDS = 120.0  # the least that a trial gets, unless --timeout says otherwise
COMPILE_SECONDS = 3600.0

_NAME_TRIAL_SECONDS, _NAME_COMPILE_SECONDS = 20.0, 30.0
_YIELD_COMPILE_SECONDS = 60.0
_SLOW_STEP_SECONDS, _ENDLESS_STEP_SECONDS = 20e-6, 1e-3  # for a step of one rollout
_LATE, _ENDLESS = 3, 20  # times what is expected, or the longest that has returned


class Limits(NamedTuple):
    """The seconds after which a block's point is named, makes way for others, and is given up."""

    name: float
    make_way: float
    give_up: float


class Patience:
    """Sets each block's time limits, from its workload and the longest times seen so far."""

    def __init__(self, timeout: float | None = None) -> None:
        self._timeout = timeout
        self._longest_trial = self._longest_compile = 0.0
        self._factor = 1.0
        self.shortest = min(_NAME_TRIAL_SECONDS, timeout or _NAME_TRIAL_SECONDS)

    def saw_trial(self, seconds: float) -> None:
        self._longest_trial = max(self._longest_trial, seconds)

    def saw_compile(self, seconds: float) -> None:
        self._longest_compile = max(self._longest_compile, seconds)

    def double(self) -> None:
        """Doubles the time before a block must make way.

        It follows each interruption, so that little is wasted where everything is slow.
        """
        self._factor *= 2

    def for_compile(self, workload: Workload) -> Limits:
        usual = max(_LATE * self._longest_compile, workload.compile_seconds)
        make_way = max(_YIELD_COMPILE_SECONDS * self._factor, usual)
        return Limits(max(_NAME_COMPILE_SECONDS, usual), make_way, max(COMPILE_SECONDS, self._timeout or 0))

    def for_trials(self, workload: Workload, trials: int, expected: float) -> Limits:
        steps, name = workload.model_steps, max(self.shortest, _LATE * self._longest_trial) + _LATE * expected
        longest = max(self._longest_trial, workload.untimed_seconds)
        name = name if expected else max(name, workload.untimed_seconds)
        if workload.own_limit:  # its runner ends a trial that does not return, and may try one twice
            give_up = 2 * (self._timeout or max(workload.own_limit, _ENDLESS * longest)) + COMPILE_SECONDS
            return Limits(name, give_up, give_up)
        give_up = self._timeout or max(TRIAL_SECONDS, _ENDLESS_STEP_SECONDS * steps, _ENDLESS * longest)
        if trials > 1:
            give_up += _ENDLESS * expected
        make_way = max(name, _SLOW_STEP_SECONDS * steps) * (self._factor if trials == 1 else 1)
        return Limits(min(name, give_up), make_way, give_up)
