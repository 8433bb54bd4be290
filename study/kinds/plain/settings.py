"""A function's point as a typed record."""

from collections.abc import Mapping
from typing import Any

from mppilab.control.keys import PER_TRIAL
from mppilab.study.description import Settings

SECTION, SELECTOR = "function", "base"
FIRST_TRIAL_SECONDS = 3600.0  # a trial's time limit while none has finished yet


class FunctionSettings(Settings):
    @property
    def place(self) -> str:
        """The `sim.py` of `sim.py:episode`."""
        return self.data[SECTION][SELECTOR].rpartition(":")[0]

    @property
    def function(self) -> str:
        return self.data[SECTION][SELECTOR].rpartition(":")[2]

    @property
    def parameters(self) -> dict[str, Any]:
        return {name: value for name, value in self.data[SECTION].items() if name not in (SELECTOR, PER_TRIAL)}

    @property
    def draws(self) -> Mapping[str, Any]:
        """The law of each parameter that is drawn for each trial."""
        return self.data[SECTION].get(PER_TRIAL, {})
