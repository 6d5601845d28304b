"""Running on from a fit or a track: the forecast, its scenarios, and the backtest."""
