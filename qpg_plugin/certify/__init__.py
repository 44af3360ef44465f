"""Everything that a bound rests on, and nothing else.

It imports no solver, learner or safeguard. docs/architecture.md gives the order to read it in.
"""
