"""Following a model day by day."""
