"""The values that are saved and passed on: plans, counts, runs, tolerances and verdicts."""
