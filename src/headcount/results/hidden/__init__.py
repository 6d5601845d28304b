"""What a fit says of the states behind its data."""
