"""Obstacles and walls for a round body, in two or three dimensions."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import jax.numpy as jnp
from jax import Array
from typing_extensions import TypedDict

from mppilab.control.clock import now
from mppilab.control.linalg import total
from mppilab.control.systems.penalty import step_penalty
from mppilab.control.tuned.lanes import any_negative

_TOUCH = 1e-12


class _Shape(TypedDict, total=False):
    disc: list[float]  # the centre's coordinates, then the radius; a ball in three dimensions
    box: list[tuple[float, float]]  # [low, high] for each coordinate


class _Checked:
    """Checks a spec's obstacles. It speaks pydantic's protocol, so that `control` need not import it."""

    def __get_pydantic_core_schema__(self, kind: Any, handler: Any) -> Any:
        return {
            "type": "function-after",
            "function": {"type": "no-info", "function": self.check},
            "schema": handler(kind),
        }

    @staticmethod
    def check(shape: _Shape) -> _Shape:
        if len(shape) != 1:
            raise ValueError("needs either `disc: [x, y, radius]` or `box: [[low, high], [low, high]]`")
        if "disc" in shape and not (shape["disc"] and shape["disc"][-1] > 0):
            raise ValueError("a disc's last number is its radius, which must be positive")
        if not all(low < high for low, high in shape.get("box", ())):
            raise ValueError("a box is [low, high] for each coordinate, with low below high")
        return shape


Obstacle = Annotated[_Shape, _Checked()]
"""The type of one obstacle: `{"disc": [x, y, radius]}` or `{"box": [[low, high], [low, high]]}`.

Lengths are in the system's own units. With three coordinates, a disc is a ball.
"""


@dataclass(frozen=True)
class Course:
    """Obstacles and walls for a round body, in two or three dimensions.

    The body's position is the first coordinates of the state. Give a `System` the methods `clearance` and `collides`.

    Attributes:
        obstacles: Each is {"disc": [x, y, radius]} or {"box": [[low, high], [low, high]]}, with a third coordinate in
            three dimensions.
        walls: [low, high] for each coordinate, between which the body must stay, or None for open space.
        body_radius: The body's radius, in the position's units.
        coordinates: The number of dimensions.

    Raises:
        ValueError: If an obstacle has the wrong number of coordinates.

    Example:
        >>> import jax.numpy as jnp
        >>> from mppilab.control import Course
        >>> course = Course([{"disc": [0, 0, 1]}], body_radius=0.5)
        >>> float(course.clearance(jnp.array([3.0, 4.0])))
        3.5
    """

    obstacles: Sequence[Obstacle]
    walls: Any = None
    body_radius: float = 0.0
    coordinates: int = 2

    def __post_init__(self) -> None:
        for obstacle in self.obstacles:
            if (len(obstacle["disc"]) - 1 if "disc" in obstacle else len(obstacle["box"])) != self.coordinates:
                raise ValueError(f"each of the obstacles needs {self.coordinates} coordinates, unlike {obstacle}")

    def clearance(self, x: Array) -> Array:
        """Measures the distance from the body to the nearest obstacle or wall.

        Args:
            x: The state, (n,), which begins with the position.

        Returns:
            The distance, which is negative where they overlap, and ∞ on an empty course.
        """
        distances = [-gap for gap in self._box_gaps(x, self.walls or ())]
        for obstacle in self.obstacles:
            if "disc" in obstacle:
                distances.append(jnp.sqrt(self._squared_distance(x, obstacle["disc"])) - obstacle["disc"][-1])
            else:
                gaps = self._box_gaps(x, obstacle["box"])
                inside = jnp.minimum(functools.reduce(jnp.maximum, gaps), 0)
                distances.append(jnp.sqrt(self._squared_outside(gaps)) + inside)
        return functools.reduce(jnp.minimum, distances, jnp.array(jnp.inf)) - self.body_radius

    def collides(self, x: Array) -> Array:
        """Tests whether the body overlaps an obstacle or a wall.

        It is quicker than `clearance`, since it takes no square roots. In a cost, use `penalty`.

        Args:
            x: The state, (n,), which begins with the position.

        Returns:
            A boolean scalar.
        """
        slacks = []
        for axis, (low, high) in enumerate(self.walls or ()):
            slacks += [x[axis] - (low + self.body_radius), (high - self.body_radius) - x[axis]]
        for obstacle in self.obstacles:
            if "disc" in obstacle:
                *centre, radius = obstacle["disc"]
                offsets, reach = ([x[axis] - each for axis, each in enumerate(centre)], radius + self.body_radius)
            else:
                offsets = [jnp.where(gap > 0, gap, 0) for gap in self._box_gaps(x, obstacle["box"])]
                reach = self.body_radius + _TOUCH  # or a point inside a box would have a slack of zero
            slacks.append(sum((offset**2 for offset in offsets), -(reach**2)))
        return any_negative(slacks)

    def penalty(self, x: Array, height: Array | float) -> Array:
        """A `step_penalty` on the clearance. For a sampler it takes no square roots.

        Args:
            x: A state, (n,), which begins with the position.
            height: The cost of a state that collides.

        Returns:
            The term to add to a cost.
        """
        if now().smoothing is None:
            return jnp.where(self.collides(x), height, 0)
        return step_penalty(self.clearance(x), height)

    @staticmethod
    def _squared_distance(x: Array, disc: Sequence[float]) -> Array:
        return total((x[axis] - centre) ** 2 for axis, centre in enumerate(disc[:-1]))

    @staticmethod
    def _box_gaps(x: Array, box: Any) -> list[Array]:
        """How far outside the box the position lies, along each coordinate."""
        return [jnp.abs(x[axis] - (low + high) / 2) - (high - low) / 2 for axis, (low, high) in enumerate(box)]

    @staticmethod
    def _squared_outside(gaps: list[Array]) -> Array:
        return total(jnp.where(gap > 0, gap, 0) ** 2 for gap in gaps)
