"""The user's code and data: how a study comes to hold them, and how they are read."""
