"""The auxiliary and controlled proposals, which weight each step by its counts."""
