"""What particle Gibbs needs: a filter that keeps a given path, and the density of a path."""
