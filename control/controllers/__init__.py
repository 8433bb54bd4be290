"""The bundled controllers, one a file."""
