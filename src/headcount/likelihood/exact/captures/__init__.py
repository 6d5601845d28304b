"""The forward and backward recursions for capture histories."""
