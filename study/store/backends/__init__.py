"""Where a store's files live: a folder or a bucket."""
