"""Trials drawn where they happened: scenes, paths and animations."""
