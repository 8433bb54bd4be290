"""How long a control step takes."""
