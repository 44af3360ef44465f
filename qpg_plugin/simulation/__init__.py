"""A simulated lab: source, gates and detectors."""
