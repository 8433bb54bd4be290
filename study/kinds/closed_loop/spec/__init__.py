"""From a point's sections, as written, to its checked settings."""
