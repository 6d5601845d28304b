"""From a file or a frame in any format to a grid of cells."""
