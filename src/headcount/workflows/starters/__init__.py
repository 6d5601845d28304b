"""Starting models, filled in for the user's own file."""
