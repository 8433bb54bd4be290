"""The zarr store: one writer, any number of readers."""
