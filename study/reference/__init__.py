"""Describes the keys of a spec, for editors and for the manual."""
