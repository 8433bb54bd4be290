"""The version of mppilab."""

VERSION = "0.3.0"
