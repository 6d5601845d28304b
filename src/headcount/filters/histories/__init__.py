"""The likelihood of capture histories, exact and approximate, and the states behind them."""
