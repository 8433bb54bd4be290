"""Forms that XLA turns into fewer GPU kernels, or fewer passes over memory. `make bench PARTS=gpu` counts both."""
