"""The kinds of trial. A kind is the only code that looks inside a point's settings."""
