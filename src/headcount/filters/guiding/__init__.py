"""The guided proposal, and the guides that it follows. With no guide it is the bootstrap proposal."""
