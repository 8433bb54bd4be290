"""The connection to Ray, and what runs on its workers."""
