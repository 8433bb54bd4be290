"""What any controller can do about a plant that differs from its model."""
