"""What the rest of mppilab may ask of a kind of trial.

A kind's own module is imported by every command, so it imports JAX and pydantic only inside its methods.
"""

import abc
import importlib
import shlex
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from mppilab.study.description import Settings, Study, Variable
from mppilab.study.errors import InputError
from mppilab.study.held_files import HeldFiles
from mppilab.study.keys.problems import Problem
from mppilab.study.machine.devices import Device
from mppilab.study.metrics.catalogue import Catalogue
from mppilab.study.metrics.spec import MetricSpec
from mppilab.study.variables import Ticks

if TYPE_CHECKING:
    from mppilab.study.files.attachments import Attachments
    from mppilab.study.machine.gpu_targets import Card

Own = TypeVar("Own", bound=Settings)

# Runs the trial of that number, and gives the seconds of each step by `timed`. A trial without steps is one step.
Stopwatch = Callable[[int], np.ndarray]


@dataclass
class Candidate:
    """One combination of a sweep's choices, once it is checked. It has `settings` unless it has `problems`."""

    known: Mapping[str, list[str]]  # the keys of each section whose plug-in decides them
    problems: list[Problem]
    settings: Settings | None = None
    cautions: list[Problem] = field(default_factory=list)
    defaulted: tuple[str, ...] = ()  # the keys that it leaves to a default which has changed
    earlier: Mapping[str, Any] = field(default_factory=dict)  # as a Point has them
    own_metrics: tuple[Variable, ...] = ()  # the variables that the user's code adds
    has_goal: bool = True
    subject: str = "this point"  # as an error names it


class SpecReader(Protocol):
    """Reads the points of one spec. It may remember its answers, since they share most of their sections."""

    def resolve(self, written: dict[str, Any]) -> Candidate: ...

    def takes(self, section: str, written: Any) -> bool:
        """Whether the section is valid, taken alone."""

    def keys_of_others(self, section: str) -> set[str]:
        """The keys of the section that other bundled plug-ins have. Setting one gets a warning, and not an error."""

    def check_tunable(self, key: str) -> None:
        """Raises InputError for a key that no point of this kind can tune."""

    def is_tuned_here(self, key: str, settings: Any, over: Mapping[str, Any]) -> bool:
        """Whether tuning `key` can affect this point, given that all the keys of `over` are tuned."""

    def held_while_tuning(self, settings: Any, variant: Any) -> dict[str, Any]:
        """The values to pin in the settings, since they would otherwise follow the key that `variant` changes."""


class Runner(Protocol):
    """The compiled trials of one group of points."""

    fewest: int  # trials, over all points, that keep the device full
    platform: dict[str, str]  # the versions and the device that their bits depend on

    def run(self, first: int, count: int) -> dict[str, np.ndarray]:
        """Runs `count` trials from `first`, and returns each variable as (points, count, ...).

        It may stop after fewer trials, if they turn out to be slow.
        """


class LaterKey(NamedTuple):
    """A key that a released store may lack, or whose default has changed since."""

    since: int  # the format version that it came with
    key: str  # dotted
    before: Any  # the value that earlier trials ran with, or a function of its section that gives it
    default_changed: bool = False  # a spec that leaves it out then gets `before` in an older store


class Clock(NamedTuple):
    """How a point's trials count time."""

    most_steps: int = 1
    step_seconds: float = 1.0
    stride: int = 1  # steps between the values of a curve
    episodes: int = 1
    drift: tuple[int, int] | None = None  # the steps between which its world changes
    caveat: str = ""  # why its seconds may mislead

    @property
    def episode_steps(self) -> int:
        return self.most_steps // self.episodes


class Workload(NamedTuple):
    """What the schedule needs to know of a trial before one has been timed."""

    most_steps: int = 1
    model_steps: int = 1  # over all the rollouts
    untimed_seconds: float = 0.0  # what a trial may well take, where trials are known to be slow
    compile_seconds: float = 0.0  # the same, for compiling
    cpu_only: str = ""  # why it cannot use a GPU
    prefers_cpu: bool = False  # it gets a GPU only when one is asked for
    own_limit: float = 0.0  # the seconds after which its runner ends a trial by itself, unless --timeout says otherwise


class Pace(NamedTuple):
    """How long a step and the compiling take, in processor time, which other work on the machine hardly lengthens."""

    step_seconds: float
    compile_seconds: float


class CalledAgain(NamedTuple):
    results: dict[str, Any]  # of one trial
    for_a_debugger: str  # Python that makes the same call


class Given(NamedTuple):
    """The counts of a point whose trials came from outside."""

    trials: int
    lacking: int  # the trials that it lacks, and the points paired with it have
    is_paired: bool


class Luck(NamedTuple):
    """Something random that all of a point's trials share, and that another seed draws anew."""

    plural: str
    caution: str  # the warning for a comparison that rests on a single one


class Usual(NamedTuple):
    """What the commands show when the user names no metric. The user's own metrics are added."""

    table: tuple[str, ...]
    compared: tuple[str, ...]
    leading: tuple[str, ...]  # a figure or a ranking takes the first that is not zero throughout
    figures: tuple[tuple[str, str | None], ...]  # of the report: a kind of figure, and its metric
    exported: tuple[str, ...] = ()  # beside the stored numbers
    failure: str = "diverged"  # the word for a trial that broke down. FAILURE_rate is a metric of every kind


class TrialKind(abc.ABC, Generic[Own]):
    """One kind of trial. `Own` is its record of a point's settings, which only it looks inside."""

    name: ClassVar[str]  # as a spec's `protocol` gives it
    record: type[Own]
    sections: tuple[str, ...]  # the sections of a spec that it uses
    implied_by: str = ""  # a section that chooses it, where a spec names no protocol
    selectors: Mapping[str, str]  # the key that chooses what a section is: `controller: cem` sets controller.kind
    reserved: frozenset[str]  # names that no axis may have
    dimensions: Mapping[str, tuple[str, str]]  # the units and the long name of each that comes after `trial`
    usual: Usual
    worker_module: str  # what a worker imports to run it
    is_computed: bool = True  # whether its trials are computed from a spec; otherwise they are `given`
    compiles: bool = True  # whether `compile` makes a program, which a run then reports
    has_paths: bool = False  # its trials can be computed again step by step, and drawn
    later_keys: tuple[LaterKey, ...] = ()
    doubts: tuple[str, ...] = ()  # a warning for each number of a trial's `_doubts`

    # From a spec to settings.

    @abc.abstractmethod
    def reader(self, attachments: "Attachments", thorough: bool) -> SpecReader:
        """A reader for one spec.

        With `thorough`, as for `check`, it also makes the checks that would delay the start of a run.
        """

    def files_read(self, study: Study) -> list[str]:
        """A sentence on each data file whose reading the user should check."""
        return []

    def cautions(self, study: Study) -> list[str]:
        """A warning for each weakness in the study's design, such as a condition of the paper that fails."""
        return []

    def older_rules(self, settings: Own) -> str:
        """A note for a point in an older store, whose trials keep a rule that has since been corrected."""
        return ""

    # What its trials give.

    @abc.abstractmethod
    def variables(self, points: Sequence[Own], own_metrics: Sequence[Variable]) -> tuple[Variable, ...]:
        """The variables that a study of these points stores. `own_metrics` are those that the user's code adds."""

    def with_found(
        self, variables: tuple[Variable, ...], results: Sequence[Mapping[str, np.ndarray]]
    ) -> tuple[Variable, ...]:
        """A store's variables once it holds these results too, for a kind that learns them from its trials."""
        return variables

    def draws(self, settings: Own, files: HeldFiles) -> list[Variable]:
        """A `draw_variable` for each value that the point draws anew in each trial.

        Its runner returns them under the names that `as_result` gives.
        """
        return []

    def drawn(self, settings: Own, files: HeldFiles, first: int, count: int) -> dict[str, np.ndarray]:
        """The values of the point's `draws` by key, with a row for each trial.

        It serves a store from before draws were stored.
        """
        return {}

    @abc.abstractmethod
    def metrics(self, variables: Sequence[Variable]) -> list[MetricSpec]:
        """The metrics of a study that stores these variables, in the order of `--metric all`."""

    def usual_of(self, catalogue: Catalogue) -> Usual:
        """What the commands show unasked, for a study that has these metrics."""
        return self.usual

    def usual_at(self, settings: Own, usual: Usual) -> Usual:
        """The study's `usual`, adapted to a point at which some of those metrics say nothing."""
        return usual

    def shared_luck(self, settings: Own) -> Luck | None:
        """Anything random that all of the point's trials share, or None. A tuning search is not counted here."""
        return None

    @abc.abstractmethod
    def ticks(self, settings: Own, dim: str) -> Ticks:
        """The point's coordinate along a dimension that comes after `trial`."""

    @abc.abstractmethod
    def clock(self, settings: Own) -> Clock: ...

    def given(self, settings: Own) -> Given | None:
        """The point's counts of trials if they came from outside, or None if they are computed."""
        return None

    def diagnose(self, settings: Own, mean: Callable[[str], float]) -> Iterator[tuple[str, str]]:
        """Yields each sign of trouble in the means of a point's metrics, and the number that shows it."""
        return iter(())

    # Computing them.

    @abc.abstractmethod
    def workload(self, settings: Own) -> Workload: ...

    @abc.abstractmethod
    def group_key(self, settings: Own, files: HeldFiles) -> tuple[Hashable, int]:
        """A key that is equal for points that can share a program, and how many of them can run together."""

    def resume_command(self, study: Study, location: str) -> str:
        """The shell command that finishes or mends the store."""
        return f"mppilab resume {shlex.quote(location)}" + (" --trust-code" if study.has_user_code else "")

    def packages(self, points: Sequence[Own], files: HeldFiles) -> set[str]:
        """The modules that a worker must be able to import for these points, beyond mppilab's own dependencies."""
        return set()

    def set_up(self, device: Device) -> None:
        """Readies a worker's process. A node that lacks a library fails here, and not at a point."""
        importlib.import_module(self.worker_module)

    @abc.abstractmethod
    def compile(self, points: Sequence[Own], files: HeldFiles, device: Device, timeout: float | None) -> Runner:
        """Makes the runner for points that have one group key and one seed.

        `timeout` is the user's limit for one trial.
        """

    def call_again(self, settings: Own, files: HeldFiles, trial: int) -> CalledAgain:
        """Computes one trial again for `replay`, in a kind whose trials have no paths."""
        raise InputError(f"the trials of this {self.name} study cannot be computed again.")

    @abc.abstractmethod
    def pace(self, points: Sequence[Own], files: HeldFiles) -> Pace:
        """Times one group of points here, as a worker on a CPU would run it."""

    @abc.abstractmethod
    def step_times(self, settings: Own, files: HeldFiles) -> Stopwatch:
        """Readies one point for `timing`, which chooses the trials and repeats them."""

    def gpu_needs(self, settings: Own, files: HeldFiles, card: "Card", points: int, trials: int) -> dict[str, Any]:
        """What `check` says of its program on a card that is not there, for a kind that `has_paths`.

        `points` of them run together, with `trials` each.
        """
        raise NotImplementedError
