"""Who the agents are, and whom they meet."""
