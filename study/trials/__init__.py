"""Which trials run together, whatever their kind."""
