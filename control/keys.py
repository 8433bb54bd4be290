"""The keys and markers in a point's settings that every closed-loop trial understands. It does not import JAX."""

# The keys of `environment` that every system has.
SYSTEM_KEYS = ("start", "start_spread", "control_limits", "arena", "grid", "noise", "max_steps")
# Further keys of every system, unless its `build` has a parameter of the same name, which then keeps its own meaning.
YIELDING_KEYS = ("nominal_control", "collisions")
# Stands for a value that the system draws anew in each trial.
DRAWN = "<drawn>"
# The key of a section's draws, by dotted key. No parameter can have this name.
PER_TRIAL = "per trial"
# Among a system's parameters, it marks one for a store of format 1 or 2. No parameter can have this name.
UNCORRECTED = "as it was"

# What a study and an Agent say of a cost that gives `ilqr` no useful gradient.
JUMP_WARNING = (
    "the cost jumps, as a penalty for collisions does, and ilqr's gradients cannot see a jump. Its results say little "
    "about the method. Write the penalty with mppilab.control.step_penalty, or make the cost smooth."
)
FLAT_WARNING = (
    "the cost has no slope in the state anywhere on ilqr's plans, so ilqr has nothing to follow. Its results say "
    "little about the method. Add a smooth term, such as the squared distance to the goal."
)
