"""Running known paths on, as the model stands and under scenarios."""
