"""Each kind of random node, for a vector of particles: its sampler, its log density, and its moments under a tilt."""
