"""What `function` and `imported` share: results that are known only once they are there."""
