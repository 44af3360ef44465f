"""Runs that learn the state, redesign their witness between sweeps, and stop when done."""
