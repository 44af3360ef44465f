"""Witnesses, their thresholds, and the certificates that prove them."""
