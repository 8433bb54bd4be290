"""Reading the spec's text and the files that it names."""
