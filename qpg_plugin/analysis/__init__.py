"""From counts to matrix elements, evidence, a verdict and a fitted state."""
