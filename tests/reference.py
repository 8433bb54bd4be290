"""The paper's closed loop in plain float64 NumPy. It shares no code with mppilab."""

import numpy as np

DT = 0.1
DISCS = np.array([(-1.5, -1.2, 0.9), (1.5, 1.2, 0.9), (-1, 2, 0.8), (2, -1.5, 0.8), (3.6, 1.6, 0.5), (1.6, 3.4, 0.5)])


class Uav:
    start, goal, limits, weights = (-4, -4, 0, 0), (3.5, 3.5), np.array([3, 3]), (1, 0.1)

    @staticmethod
    def move(x, u):
        return x + DT * np.concatenate([x[..., 2:], u], axis=-1)

    @staticmethod
    def squared_speed(x):
        return x[..., 2] ** 2 + x[..., 3] ** 2

    @staticmethod
    def collides(x):
        hit = np.abs(x[..., :2]).max(axis=-1) > 5
        for px, py, radius in DISCS:
            hit |= (x[..., 0] - px) ** 2 + (x[..., 1] - py) ** 2 < radius**2
        return hit

    @staticmethod
    def std(px, py):
        return np.where(px >= 0, np.where(py >= 0, 0.8, 0.5), np.where(py >= 0, 0.3, 0.1))


class Ugv:
    start, goal, limits, weights = (-4, -2, 0, 0), (4, 0), np.array([3, 0.6]), (10, 1)

    @staticmethod
    def move(x, u):
        v, heading = x[..., 2], x[..., 3]
        return x + DT * np.stack([v * np.cos(heading), v * np.sin(heading), u[..., 0], v * np.tan(u[..., 1])], -1)

    @staticmethod
    def squared_speed(x):
        return x[..., 2] ** 2

    @staticmethod
    def collides(x):
        hit = np.abs(x[..., :2]).max(axis=-1) > 4.5
        for low, high in (((0, 1), (3, 5)), ((0, -5), (3, -1))):
            hit |= np.linalg.norm(x[..., :2] - np.clip(x[..., :2], low, high), axis=-1) < 0.5
        return hit

    @staticmethod
    def std(px, py):
        return np.where((px >= 0) & (px < 3) & (py >= -1) & (py < 1), 0.6, 0.1)


VEHICLES = {"uav": Uav, "ugv": Ugv}


def mppi_step(vehicle, x, plan, covariance, zeta, control_cost="quadratic", temperature=1.0):
    """x (4,), plan (N, 2), zeta (N, M, 2). Returns the new plan, before its shift, and the weights."""
    v = np.clip(plan[:, None] + zeta @ np.linalg.cholesky(covariance).T, -vehicle.limits, vehicle.limits)
    inverse, state, cost = np.linalg.inv(covariance), np.tile(x, (zeta.shape[1], 1)), 0
    for planned, controls in zip(plan, v, strict=True):
        state = vehicle.move(state, controls)
        cost = cost + vehicle.weights[0] * np.sum((state[:, :2] - vehicle.goal) ** 2, axis=1)
        cost += vehicle.weights[1] * vehicle.squared_speed(state) + 1000 * vehicle.collides(state)
        if control_cost == "quadratic":
            cost += 0.5 * np.sum(controls @ inverse * controls, axis=1)
        elif control_cost == "importance":
            cost += temperature * (controls - planned) @ inverse @ planned
    weights = np.exp(-(cost - cost.min()) / temperature)
    weights /= weights.sum()
    return np.einsum("j,njk->nk", weights, v), weights


def project(matrices, low=0.001, high=10):
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * np.clip(values, low, high)[..., None, :]) @ vectors.swapaxes(-1, -2)


def estimator_step(field, cell, residual, alpha, beta=0.001):
    """The paper's update with κ = 1 on a (rows, columns, d, d) field, projecting every cell."""
    padded = np.pad(field, ((1, 1), (1, 1), (0, 0), (0, 0)), mode="edge")
    change = beta * (padded[2:, 1:-1] + padded[:-2, 1:-1] + padded[1:-1, 2:] + padded[1:-1, :-2] - 4 * field)
    change[cell] += np.outer(residual, residual) - field[cell]
    return project(field + alpha * change)


def off_the_edge(vehicle, x):
    """Whether float32 can tell if it collides. A swept trial stops at an edge, at times within a last bit."""
    verdicts = [vehicle.collides(x[..., :2] + np.array([a, b])) for a in (-2e-6, 2e-6) for b in (-2e-6, 2e-6)]
    return np.all(verdicts, axis=0) | ~np.any(verdicts, axis=0)


def true_field(vehicle):
    centres = np.arange(10) - 4.5
    return vehicle.std(*np.meshgrid(centres, centres, indexing="ij"))[..., None, None] ** 2 * np.eye(2)


def episode(vehicle, source, sampling, gusts, steps=500):
    """`sampling(k)` is (N, M, 2) and `gusts(k)` is (2,). Returns what a trial stores."""
    x, plan, field = np.array(vehicle.start, float), None, np.tile(0.0625 * np.eye(2), (10, 10, 1, 1))
    outcome, path, controls, sizes = "timeout", [x], [np.zeros(2)], []
    for k in range(steps):
        cell, std = tuple(np.clip(np.floor(x[:2] + 5), 0, 9).astype(int)), vehicle.std(x[0], x[1])
        covariance = {"adaptive": field[cell], "fixed": 0.0625 * np.eye(2), "oracle": std**2 * np.eye(2)}[source]
        zeta = sampling(k)
        plan, weights = mppi_step(vehicle, x, np.zeros((len(zeta), 2)) if plan is None else plan, covariance, zeta)
        w = std * gusts(k)
        x = vehicle.move(x, plan[0]) + DT * np.concatenate([[0, 0], w])
        path.append(x), controls.append(plan[0]), sizes.append(1 / np.sum(weights**2))
        plan = np.vstack([plan[1:], np.zeros(2)])
        if source == "adaptive":
            field = estimator_step(field, cell, w, 60 / (k + 62))
        if vehicle.collides(x) or np.linalg.norm(x[:2] - vehicle.goal) < 0.5:
            outcome = "collision" if vehicle.collides(x) else "goal"
            break
    return {
        "outcome": outcome,
        "state": x,
        "steps": len(sizes),
        "path_length": np.linalg.norm(np.diff(np.array(path)[:, :2], axis=0), axis=1).sum(),
        "control_effort": np.mean(np.sum(np.array(controls[1:]) ** 2, axis=1)),
        "control_smoothness": np.mean(np.sum(np.diff(controls, axis=0) ** 2, axis=1)),
        "effective_samples": np.mean(sizes),
        "final_error": np.linalg.norm(field - true_field(vehicle), axis=(2, 3)).mean() * (source != "oracle"),
    }
