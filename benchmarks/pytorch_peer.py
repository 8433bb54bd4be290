"""The peer: pytorch_mppi on the `uav`. Its batched trials share one noise draw, which saves it work."""

from collections.abc import Callable

import torch
from plain_jax import DISCS, DT, HORIZON, ROLLOUTS, STD
from pytorch_mppi.mppi import MPPI, MPPI_Batched


def dynamics(x: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
    return x + DT * torch.cat([x[..., 2:], u], dim=-1)


def _cost(device: str, compiled: bool) -> Callable[[torch.Tensor, torch.Tensor], torch.Tensor]:
    """Compiled code is faster with the obstacles unrolled, and eager code with them in one tensor."""
    discs = torch.tensor(DISCS, device=device)
    centres_x, centres_y, squared_radii = discs[:, 0], discs[:, 1], discs[:, 2] ** 2

    def cost(x: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
        px, py, vx, vy = x.unbind(-1)
        hit = (px.abs() > 5) | (py.abs() > 5)
        if compiled:
            for cx, cy, radius in DISCS:
                hit = hit | ((px - cx) ** 2 + (py - cy) ** 2 < radius**2)
        else:
            hit |= ((px[..., None] - centres_x) ** 2 + (py[..., None] - centres_y) ** 2 < squared_radii).any(-1)
        return (px - 3.5) ** 2 + (py - 3.5) ** 2 + 0.1 * (vx**2 + vy**2) + 1000.0 * hit

    return cost


def episodes(batch: int | None, compiled: bool, steps: int, device: str) -> Callable[[], object]:
    """Runs `steps` steps of `batch` trials at once, or with None of one trial through the plain class."""
    torch.set_num_threads(1)
    torch.compiler.reset()
    shared = {"num_samples": ROLLOUTS, "horizon": HORIZON, "device": device, "u_max": torch.tensor([3.0, 3.0])}
    arguments = dynamics, _cost(device, compiled), 4, STD**2 * torch.eye(2, device=device)
    controller = MPPI(*arguments, **shared) if batch is None else MPPI_Batched(*arguments, batch, **shared)
    if compiled:
        controller.compile(dynamic=False)

    def run() -> object:
        x = torch.tensor([-4.0, -4, 0, 0], device=device).repeat(*([batch] if batch else []), 1)
        with torch.inference_mode():
            for _ in range(steps):
                east, north = x[..., :1] >= 0, x[..., 1:2] >= 0
                gust = torch.where(east, torch.where(north, 0.8, 0.5), torch.where(north, 0.3, 0.1))
                x = dynamics(x, controller.command(x) + gust * torch.randn_like(x[..., :2]))
        return x.cpu()

    return run
