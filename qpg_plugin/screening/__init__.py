"""Every step that drops, repeats, rescales or regroups counts. Each of them could raise a bound.

`tables.py` lists the steps for a table as it was read, and `screen.py` those before any test.
"""
