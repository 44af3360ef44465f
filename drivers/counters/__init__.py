"""Coincidence counters."""
