"""What a spec may ask for. Each is checked before anything of that size is made."""

SPEC_BYTES = 1 << 20
SPEC_VALUES = 200_000  # after aliases are expanded
SPEC_DEPTH = 30
ATTACHED_BYTES = 256 << 20  # the user's code and data together
FOLDER_FILES = 20_000
POINTS = 100_000
TRIALS = 2**31 - 1
TUNED_POINTS = 10_000  # the store's root lists their candidates
KEPT_PATHS = 1000  # of each outcome at one point
TUNING_BUDGET = 10**8
TUNING_PROGRAMS = 64  # of one point
CELLS = 1_000_000
STORED_BYTES = 100 * 10**9  # before compression
TRIAL_RESULT_BYTES = 32 << 20
TRIAL_WORKING_BYTES = 4 << 30


def in_units(size: float) -> str:
    """A count of bytes as people read it."""
    for unit in ("B", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.1f} TB"
