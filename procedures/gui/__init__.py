"""The window, on the managed window of PyMeasure."""
