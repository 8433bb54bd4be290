"""`Agent.act` against a bare jitted call, in a process that has none of a worker's XLA flags."""

import jax
import numpy as np
from timing import heading, micros, row

from mppilab.control import Agent, uav

CALLS = 2000

if __name__ == "__main__":
    agent, bare, x = Agent(uav()), jax.jit(lambda x: x + 1), np.array([-4, -4, 0, 0], np.float32)
    times = micros(
        {
            "act": (lambda: [agent.act(x) for _ in range(CALLS)], CALLS),
            "bare": (lambda: [np.asarray(bare(x)) for _ in range(CALLS)], CALLS),
        }
    )
    ratio = times["act"] / times["bare"]
    heading("your own loop")
    measured = "{act:.0f} µs against {bare:.1f} µs".format(**times)
    row(
        "`Agent.act` on the `uav`, against a bare jitted call",
        f"{measured}: **{ratio:.1f}×**",
        "at most 5×",
        ratio <= 5,
    )
