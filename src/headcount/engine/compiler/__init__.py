"""How kernels and expressions become machine code. Nothing here knows what an agent is."""
