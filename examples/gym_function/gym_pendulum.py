"""pytorch_mppi on Gymnasium's pendulum, as a function that knows nothing of mppilab."""

import gymnasium
import torch
from pytorch_mppi import MPPI


def dynamics(x, u):
    speed = (x[:, 1] + 0.05 * (15 * torch.sin(x[:, 0]) + 3 * u[:, 0])).clamp(-8, 8)
    return torch.stack([x[:, 0] + 0.05 * speed, speed], dim=1)


def cost(x, u):
    return ((x[:, 0] + torch.pi) % (2 * torch.pi) - torch.pi) ** 2 + 0.1 * x[:, 1] ** 2 + 0.001 * u[:, 0] ** 2


def episode(seed: int, rollouts=128, horizon=15):
    env = gymnasium.make("Pendulum-v1").unwrapped
    env.reset(seed=seed)
    mppi = MPPI(dynamics, cost, 2, torch.eye(1), rollouts, horizon, u_max=torch.tensor([2.0]))
    rewards = [env.step(mppi.command(env.state).numpy())[1] for _ in range(200)]
    return {"total_reward": sum(rewards), "upright": rewards[-1] > -0.1, "reward": rewards}
