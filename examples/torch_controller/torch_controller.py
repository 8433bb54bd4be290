"""pytorch_mppi as a controller, which plans on the system's own dynamics and cost."""

import torch
from pytorch_mppi import MPPI

from mppilab.control import plain_python


@plain_python
def build(system, rollouts=128, horizon=15, temperature=1.0, std=1.0):
    low, high = torch.tensor(system.limits.T, dtype=torch.float32)
    mppi = MPPI(
        lambda x, u: torch.from_numpy(system.dynamics(x, u)),
        lambda x, u: torch.from_numpy(system.cost(x, u)),
        system.state_size,
        std**2 * torch.eye(system.control_size),
        num_samples=rollouts,
        horizon=horizon,
        lambda_=temperature,
        u_min=low,
        u_max=high,
        U_init=torch.zeros(horizon, system.control_size),
    )
    return lambda x, t: mppi.command(x)
