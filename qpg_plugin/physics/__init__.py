"""Kets, settings, operators, states, mode shapes and what a gate's outputs count."""
