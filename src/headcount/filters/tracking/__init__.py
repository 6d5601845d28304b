"""The bootstrap filter one step at a time, for `track`."""
