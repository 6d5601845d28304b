"""What each command does, from a checked model to its result."""
