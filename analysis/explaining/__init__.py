"""Which draws drive a result."""
