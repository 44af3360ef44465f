"""`python -m qpg_plugin`, for computers where the `qpg` script is not on the PATH."""

from qpg_plugin.procedures.cli import main

if __name__ == "__main__":
    main()
