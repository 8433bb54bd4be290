"""Users' code that runs as ordinary Python, and is not traced by JAX."""
