"""Mistakes that no single key shows."""
