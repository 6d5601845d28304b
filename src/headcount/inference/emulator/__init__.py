"""Fitting through an emulator of the simulator."""
