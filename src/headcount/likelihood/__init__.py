"""The likelihood and hidden paths at given parameters."""
