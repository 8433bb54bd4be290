"""Reading the files that a system is given: tables and maps."""
