"""What a study will cost, in core-hours or in a GPU's memory."""
