"""Searches and estimates that can only lower a bound. None of them is a theorem."""
