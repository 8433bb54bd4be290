"""From a file as a person wrote it to a validated study."""
