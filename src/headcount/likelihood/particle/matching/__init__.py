"""Setting the flows that reports count, and dropping the particles that can no longer give them."""
