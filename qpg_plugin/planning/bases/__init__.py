"""Runs that find the Schmidt modes, and test them in unbiased bases."""
