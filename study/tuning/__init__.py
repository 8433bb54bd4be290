"""What a search may try, and what the store keeps of one that is under way."""
