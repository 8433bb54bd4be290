"""Which trial runs next. Nothing here knows of Ray."""
