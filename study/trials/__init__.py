"""From a point's settings to its trials' results."""
