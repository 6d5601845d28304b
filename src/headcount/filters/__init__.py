"""The likelihood and hidden states: one filter loop with several proposals."""
