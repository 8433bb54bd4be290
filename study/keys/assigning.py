"""Sets a value at a key of a spec that has not been checked yet."""

from typing import Any


def assigned(settings: Any, key: tuple[str, ...], value: Any) -> Any:
    """A copy with the value at the key. What the change does not touch is shared."""
    if not key:
        return value
    mapping = settings if isinstance(settings, dict) else {}
    if key[0] == "noise" and len(key) > 1 and type(mapping.get("noise")) in (int, float):
        mapping = {**mapping, "noise": {"std": mapping["noise"]}}  # what `noise: 0.1` is short for
    return {**mapping, key[0]: assigned(mapping.get(key[0]), key[1:], value)}
