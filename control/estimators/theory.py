"""The constants and bounds of Yoon and Kim's analysis, in float64. Fields are (cells, d, d)."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special
from scipy.sparse.linalg import splu

from mppilab.control.grid import Grid


def norms(field: np.ndarray) -> np.ndarray:
    return np.sqrt(np.sum(field**2, axis=(-2, -1)))


def _edge_lengths(grid: Grid) -> np.ndarray:
    """The distance from each cell to each neighbour, laid out like `Grid.neighbours`. NaN where the grid ends."""
    return np.where(grid.neighbours() != np.arange(grid.size), np.repeat(grid.widths, 2)[:, None], np.nan)


def lipschitz_constant(grid: Grid, field: np.ndarray) -> float:
    """L_σ: the steepest change between neighbouring cells."""
    return float(np.nanmax(norms(field[grid.neighbours()] - field) / _edge_lengths(grid), initial=0))


@dataclass(frozen=True)
class Diffusion:
    """The estimator's design: κ laid out like `Grid.neighbours`, visit probabilities p, and β."""

    grid: Grid
    kappa: np.ndarray
    visits: np.ndarray
    beta: float

    @property
    def degree(self) -> float:
        """d_κ: the largest sum of one cell's kernel weights."""
        return float(self.kappa.sum(axis=0).max())

    @property
    def reach(self) -> float:
        """r_N: the largest distance between neighbours."""
        return float(np.nanmax(_edge_lengths(self.grid), initial=0))

    def laplacian(self) -> sparse.csr_array:
        """𝓛_κ, with (𝓛_κ X)_s = Σ_s' κ(s, s') (X_s − X_s')."""
        neighbours = self.grid.neighbours()
        cells = np.broadcast_to(np.arange(self.grid.size), neighbours.shape)
        coupling = sparse.csr_array((self.kappa.ravel(), (cells.ravel(), neighbours.ravel())))
        return sparse.csr_array(sparse.diags_array(self.kappa.sum(axis=0)) - coupling)

    def imbalance(self) -> float:
        """The largest breach of detailed balance, p_s κ(s, s') = p_s' κ(s', s), relative to the largest flow."""
        flows = sparse.diags_array(self.visits) @ self.laplacian()
        return float(abs(flows - flows.T).max() / max((self.visits * self.kappa).max(), 1e-300))

    def fixed_point(self, field: np.ndarray) -> np.ndarray:
        """Σ*, which solves p_s (Σ*_s − Σ_w(s)) + β (𝓛_κ Σ*)_s = 0."""
        operator = sparse.csc_array(sparse.diags_array(self.visits) + self.beta * self.laplacian())
        return splu(operator).solve(self.visits[:, None] * field.reshape(len(field), -1)).reshape(field.shape)

    def bias_bound(self, lipschitz: float) -> float:
        """B_sm = β d_κ L_σ r_N / p_min."""
        return self.beta * self.degree * lipschitz * self.reach / float(self.visits.min())

    def largest_step(self, alpha0: float, k0: float) -> float:
        """α⁽⁰⁾ (1 + β d_κ), which the step-size condition holds to 1."""
        return alpha0 / k0 * (1 + self.beta * self.degree)

    def chung_robbins_floor(self) -> float:
        """1 / (2 p_min), which α₀ must exceed."""
        return 1 / (2 * float(self.visits.min()))

    def q(self, alpha0: float) -> float:
        """q = 2 α₀ β d_κ, which must stay below 1."""
        return 2 * alpha0 * self.beta * self.degree

    def drift_constant(self, alpha0: float, k0: float) -> float:
        """C_v = (1 + k₀) (1/k₀ + 1/(1 − q)) / √p_min. The theorem gives none for q ≥ 1."""
        q = self.q(alpha0)
        return (1 + k0) * (1 / k0 + 1 / (1 - q)) / math.sqrt(self.visits.min()) if q < 1 else math.inf


def fitted_rate_constant(steps: np.ndarray, errors: np.ndarray, floor: float) -> float:
    """C, by least squares of errors ≈ C / √k + floor over every step, so that the stride does not matter."""
    k = np.arange(1, steps[-1] + 1, dtype=float)
    return max(float(np.sum((np.interp(k, steps, errors) - floor) / np.sqrt(k)) / np.sum(1 / k)), 0.0)


def explained_by_rate(steps: np.ndarray, errors: np.ndarray) -> float:
    """The share of the errors' variance over steps that a fall as 1 / √k accounts for."""
    k = np.arange(1, steps[-1] + 1, dtype=float)
    curve = np.interp(k, steps, errors)
    return max(float(np.corrcoef(curve, k**-0.5)[0, 1]), 0.0) ** 2 if np.ptp(curve) > 0 else 0.0


def largest_admissible_error(field: np.ndarray, low: float, high: float) -> float:
    """The farthest that an estimate with eigenvalues in [low, high] can lie from a cell of the field."""
    eigenvalues = np.linalg.eigvalsh(field)
    return float(np.linalg.norm(np.maximum(high - eigenvalues, eigenvalues - low), axis=-1).max())


def predicted_crossover(constant: float, margin: float) -> float:
    """k* = ⌈C² / (Δ_fix − B_sm − C_v ε_v T)²⌉, given the margin in those brackets."""
    return math.ceil((constant / margin) ** 2) if margin > 0 else math.inf


def noise_gain(mu: float, mu_bar: float, contraction_rate: float) -> float:
    """γ = √μ̄ / ((1 − β̃) √μ)."""
    return math.sqrt(mu_bar / mu) / (1 - contraction_rate)


def control_sensitivity(
    size: int, lowest: float, lambda0: float, temperature: float, u_max: float, c_j: float, z_min: float
) -> float:
    """L_w, for a ζ of `size` components and covariances with eigenvalues above `lowest`."""
    root, inverse_root = 1 / (2 * math.sqrt(lowest)), math.sqrt(lambda0) / (2 * lowest**1.5)
    mean_norm = math.sqrt(2) * float(special.poch(size / 2, 0.5))
    weight = u_max * c_j / temperature
    return ((1 + weight) * root * mean_norm + weight * inverse_root) / z_min


def penalty_gain(gamma: float, sensitivity: float, size: int, lowest: float) -> float:
    """Ψ = γ √n / (2 √tr Σ_w) + γ L_w, at the paper's reference trace n μ_lo / 2."""
    return gamma * math.sqrt(size) / (2 * math.sqrt(size * lowest / 2)) + gamma * sensitivity


def stability_floor(gamma: float, trace: float, psi: float, error: float) -> float:
    """γ √tr Σ_w + Ψ · error: what the bound on E‖x − x*‖ leaves once c β̃ᵏ ‖x₀ − x*‖ has decayed."""
    return gamma * math.sqrt(trace) + psi * error


def sample_scaling(controls: int, eta: float, delta_star: float, sensitivity: float, error: float) -> float:
    """log(2m/η) / (δ* − L_w Φ)², which the rollouts needed are proportional to."""
    slack = delta_star - sensitivity * error
    return math.log(2 * controls / eta) / slack / slack if slack > 0 else math.inf
