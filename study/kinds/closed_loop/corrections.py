"""What format 3 corrected in a trial. An older store goes on as it began, so that its trials all mean the same."""

from mppilab.study.kinds.closed_loop.settings import LoopSettings

_MAP_IMAGES = (".pgm", ".png", ".bmp")


def uncorrected_fault(settings: LoopSettings) -> str:
    """A note on what may be wrong in the results of a point in an older store, or "" if no correction affects it."""
    if not settings.system.uncorrected:
        return ""
    if settings.system.engine:
        fault = (
            "contacts between control steps are missed, and servos, changed masses and path_length follow older rules"
        )
    elif settings.plant.substeps > 1 and "obstacles" not in settings.system.lacks and settings.is_steered:
        fault = "collisions within plant.substeps are missed"
    elif any(name.lower().endswith(_MAP_IMAGES) for name in settings.data["files"]) or settings.environment.keys.get(
        "map"
    ):
        fault = "a map's clearance can be too large by most of a cell"
    elif settings.environment.keys.get("track"):
        fault = "progress jumps wherever a track crosses itself or comes close"
    else:
        return ""
    return f"this store keeps an earlier release's rules, under which {fault}. A new store gets the corrected ones"
