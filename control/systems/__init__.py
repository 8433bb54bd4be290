"""The bundled systems, written through the same interface as a user's."""
