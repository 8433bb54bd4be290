"""Obstacles, goals and references as shapes on a plane, found from a system's own tests."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from contourpy import contour_generator
from matplotlib.path import Path
from scipy import ndimage

from mppilab.study.kinds.closed_loop.world import Probed, World

FINE, COARSE = 320, 96  # places along a side

_LEVELS = 48  # along a third coordinate
_HALVINGS = 8
_MARGIN = 0.025
_ZOOM_BELOW = 0.25  # paths within this share of the arena get a closer view, if there is no goal
_SEARCH, _SEARCHES = 9, 9  # a grid's side, and how often it shrinks around its best place
_DIRECTIONS = 32

Test = Callable[[np.ndarray], Any]  # takes places, (..., 2), and says which are inside


class View(NamedTuple):
    coordinates: tuple[int, int]
    window: tuple[tuple[float, float], ...]
    hidden: int | None = None  # a third coordinate, along which obstacles cast their shadows

    def places(self, size: int) -> np.ndarray:
        size = size // 2 if self.hidden is not None else size
        return np.stack(np.meshgrid(*(np.linspace(low, high, size) for low, high in self.window)), axis=-1)

    @property
    def shape(self) -> float:
        """Its height over its width."""
        width, height = np.ptp(self.window, axis=1)
        return float(height / width)


def arena_along(world: World, coordinate: int) -> tuple[float, float]:
    low, high = world.arena[world.cell_coordinates.index(coordinate)]
    return low, high


def views(worlds: Sequence[World], states: np.ndarray) -> list[View]:
    """The arena from above, and in three dimensions from the side. It widens for states that leave it."""
    world, along = worlds[0], worlds[0].map_coordinates
    arenas, seen = (
        np.array([[arena_along(each, i) for i in along] for each in worlds], float),
        states[:, along].astype(float),
    )
    arena = np.column_stack([arenas[..., 0].min(axis=0), arenas[..., 1].max(axis=0)])
    seen, sizes = seen[np.isfinite(seen).all(axis=1)], np.ptp(arena, axis=1)
    low, high = arena.T
    if len(seen):
        low, high = np.clip(seen.min(axis=0), low - sizes, low), np.clip(seen.max(axis=0), high, high + sizes)
        spans = np.ptp(seen, axis=0)
        if not world.has_goal and 0 < (spans / sizes).max() < _ZOOM_BELOW:
            middle = seen.min(axis=0) + spans / 2
            low, high = (middle + sign * sizes * (spans / sizes).max() for sign in (-1, 1))
    ends = [(float(a - _MARGIN * (b - a)), float(b + _MARGIN * (b - a))) for a, b in zip(low, high, strict=True)]
    if len(along) == 2:
        return [View((along[0], along[1]), tuple(ends))]
    return [View((along[0], along[up]), (ends[0], ends[up]), along[3 - up]) for up in (1, 2)]


class Region(NamedTuple):
    test: Test
    places: np.ndarray
    inside: Any  # the test's answers there

    def outline(self) -> Path | None:
        """The region's boundary, or None if it is empty or everywhere.

        Marching squares finds the edges that the boundary crosses, and bisection finds where.
        """
        test, places, inside = self
        if not inside.any() or inside.all():
            return None
        found: Any = contour_generator(z=inside.astype(float), fill_type="OuterCode").filled(0.5, 1.5)
        polygons, codes = found
        corners = np.concatenate(polygons).round(3)  # as (column, row)
        first, second = (end(corners).astype(int)[:, ::-1].T for end in (np.floor, np.ceil))
        starts_inside = inside[*first][:, None]
        within, beyond = np.where(starts_inside, [places[*first], places[*second]], [places[*second], places[*first]])
        for _ in range(_HALVINGS):
            middle = (within + beyond) / 2
            hit = test(middle)[:, None]
            within, beyond = np.where(hit, middle, within), np.where(hit, beyond, middle)
        return Path((within + beyond) / 2, np.concatenate(codes))


def combined(how: Callable[..., Any], regions: Sequence[Region]) -> Region:
    """The regions' union if `how` is `np.any`, or their intersection if it is `np.all`."""
    distinct = list({each.inside.tobytes(): each for each in regions}.values())
    inside = how([each.inside for each in distinct], axis=0)
    return Region(lambda at: how([each.test(at) for each in distinct], axis=0), distinct[0].places, inside)


class Slice(NamedTuple):
    """A trial's world at one moment, with the robot put anywhere in a view and the rest of the state as it was."""

    world: World
    trial: int
    view: View
    x: np.ndarray
    t: float

    def _probe(self, places: np.ndarray) -> Probed:
        """Tests the world at these places. Each result gains a last axis, of levels along the hidden coordinate."""
        hidden = self.view.hidden
        states = np.tile(self.x.astype(np.float32), (*places.shape[:-1], 1 if hidden is None else _LEVELS, 1))
        states[..., list(self.view.coordinates)] = places[..., None, :]
        if hidden is not None:
            states[..., hidden] = np.linspace(*arena_along(self.world, hidden), 2 * _LEVELS + 1)[1::2]
        probed = self.world.probe(self.trial, states, self.t)
        if not self.world.is_steered:  # a route knows neither obstacles nor a goal
            return Probed(
                nowhere := np.zeros_like(probed.collides), nowhere, np.full(nowhere.shape, np.inf), probed.distance
            )
        return probed

    def regions(self, size: int) -> tuple[Region, Region]:
        """Where the body collides, and where it arrives."""
        places, goal = self.view.places(size), self
        probed, reach = self._probe(places), np.abs(places[1, 1] - places[0, 0]).max() * 0.51
        levels = ~probed.collides.all(axis=(0, 1))  # a floor would hide everything

        def collides(found: Probed, margin: float) -> np.ndarray:
            return (found.collides | ((found.clearance >= 0) & (found.clearance < margin)))[..., levels].any(axis=-1)

        # A wall thinner than the grid shows only in the clearance, and is drawn a cell wide.
        missed = collides(probed, reach) & ~ndimage.binary_dilation(collides(probed, 0), iterations=3)
        margin, arrived = reach if missed.any() and not missed.all() else 0, probed.arrives.any(axis=-1)
        if self.world.has_goal and not arrived.any():  # it may ask for a speed or a heading too
            goal = self._replace(x=self.world.start_and_target(self.trial)[1])
            arrived = goal._probe(places).arrives.any(axis=-1)
        return (
            Region(lambda at: collides(self._probe(at), margin), places, collides(probed, margin)),
            Region(lambda at: goal._probe(at).arrives.any(axis=-1), places, arrived),
        )

    def masks(self) -> np.ndarray:
        """Coarse masks of the obstacles and the goal, for comparing two scenes.

        A region that holds everywhere counts as empty.
        """
        return np.array([each.inside & ~each.inside.all() for each in self.regions(COARSE)])


def reference(world: World, trial: int, states: np.ndarray, times: np.ndarray) -> np.ndarray | None:
    """The states moved to the place on the map that is nearest the target, if there is one such place."""
    along, best = world.map_coordinates, states.astype(float)
    window = np.array([arena_along(world, i) for i in along], float)
    sizes = np.ptp(window, axis=1)

    def distances(offsets: np.ndarray) -> np.ndarray:
        probes = np.repeat(best[:, None], len(offsets), axis=1)
        probes[..., along] += offsets
        return np.nan_to_num(world.probe(trial, probes, times[:, None]).distance.astype(float), nan=np.inf)

    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, _SEARCH)] * len(along)), axis=-1).reshape(-1, len(along))
    best[:, along] = window.mean(axis=1)
    for search in range(_SEARCHES):
        offsets = grid * sizes * 0.35**search
        best[:, along] += offsets[np.argmin(distances(offsets), axis=1)]
    # A distance that is least along a line, as from a lane, or that ignores the place, has no reference.
    turn, ring = np.linspace(0, 2 * np.pi, _DIRECTIONS, endpoint=False), np.zeros((2, _DIRECTIONS, len(along)))
    ring[0, :, :2] = ring[1, :, -2:] = np.column_stack([np.cos(turn), np.sin(turn)])
    with np.errstate(invalid="ignore"):
        rises = distances(0.05 * sizes * ring.reshape(-1, len(along))) - distances(np.zeros((1, len(along))))
        return best if np.mean(rises.min(axis=1) > 0.2 * rises.max(axis=1)) > 0.9 else None
