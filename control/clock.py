"""The time since the episode began, for the functions of a system that ask for it."""

import contextlib
import inspect
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple

from jax.typing import ArrayLike


class Smoothing(NamedTuple):
    """How a planner that follows gradients rounds off each `step_penalty`."""

    width: float
    scale: float  # of the step's height


class Moment(NamedTuple):
    """What a controller's rollouts need to know, and its `step` has no argument for."""

    t: ArrayLike = 0.0
    rollout: str = "auto"  # the form that `rollout_costs` takes
    first_control: Any = None  # the control that fills the first plan; None for the nominal one
    smoothing: Smoothing | None = None  # while a planner that follows gradients is traced
    models: Any = None  # on which `rollout_costs` scores each sample, if not on its system alone


_MOMENT: ContextVar[Moment | None] = ContextVar("moment", default=None)
_STATE_TIME: ContextVar[ArrayLike | None] = ContextVar("state time", default=None)


def now() -> Moment:
    return _MOMENT.get() or Moment()


@contextlib.contextmanager
def planning_at(moment: Moment) -> Iterator[None]:
    """Makes `now()` return `moment` inside the block, where a controller's `step` is traced."""
    token = _MOMENT.set(moment)
    try:
        yield
    finally:
        _MOMENT.reset(token)


def takes_time(function: Callable[..., Any], arguments: int) -> bool:
    """Whether the function has a parameter `t` for the time, after its first `arguments` parameters.

    One of those first parameters may be called t, for a torque, and is not the time.
    """
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return False
    return any(
        each.name == "t" and each.default is each.empty and (position >= arguments or each.kind == each.KEYWORD_ONLY)
        for position, each in enumerate(parameters)
    )


def state_time() -> ArrayLike:
    """The time of the state that a system's function was called with, whether or not the function asks for it."""
    return now().t if (t := _STATE_TIME.get()) is None else t


def called(function: Callable[..., Any], *arguments: Any, t: ArrayLike | None) -> Any:
    """Calls one of a system's functions, and passes it the time `t` if it takes one."""
    token = _STATE_TIME.set(state_time() if t is None else t)
    try:
        if takes_time(function, len(arguments)):
            return function(*arguments, t=now().t if t is None else t)
        return function(*arguments)
    finally:
        _STATE_TIME.reset(token)
