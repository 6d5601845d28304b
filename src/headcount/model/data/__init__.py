"""From what `[data]` names to reports on the model's steps."""
