"""The `mppilab` command. Nothing here is public Python."""
