"""Pump shapers."""
