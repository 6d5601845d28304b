"""Fitting through an emulator of the simulator."""

from headcount.inference.emulator.method import Emulator

__all__ = ["Emulator"]
