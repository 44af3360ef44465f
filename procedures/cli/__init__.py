"""The `qpg` command. Each command imports what it needs when it runs, so that help is instant."""

import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from qpg_plugin import __version__
from qpg_plugin.errors import QpgError
from qpg_plugin.files.disk import reason
from qpg_plugin.procedures.cli import (
    console,
    instruments,
    measuring,
    planning,
    results,
    tuning,
    witnesses,
)

app = typer.Typer(
    help="Certify the Schmidt number of photon pairs with quantum pulse gates.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for _command in (
    measuring.run,
    measuring.tomography,
    measuring.resume,
    planning.plan,
    results.analyze,
    results.reconstruct,
    results.report,
    results.compare,
    results.export,
    witnesses.thresholds,
    witnesses.construct,
    witnesses.verify,
    instruments.serve,
    instruments.check,
    instruments.monitor,
    instruments.characterize,
    measuring.calibrate,
    planning.forecast,
    tuning.tune,
    instruments.gui,
):
    app.command()(_command)


def _show_version(asked: bool) -> None:
    if asked:
        console.show(f"qpg-plugin {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Declare the options that come before any command."""


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command and exit with its status."""
    with console.prepared():
        try:
            app(arguments, prog_name="qpg")
        except SystemExit as end:
            # Typer exits even after success. That becomes a failure if a result was not printed.
            if end.code or not console.lost:
                raise
            console.tell(
                f"Error: The job is done, but its result could not be printed: {console.lost[0]}."
            )
            sys.exit(1)
        except OSError as error:  # from printing the help, for one
            console.silence(sys.stdout)
            console.tell(f"Error: {reason(error)}.")
            sys.exit(1)
        except QpgError as error:
            console.tell(f"Error: {error}")
            sys.exit(error.exit_status)
        except (KeyboardInterrupt, typer.Abort):
            sys.exit(console.INTERRUPTED)
        except MemoryError:
            console.tell("Error: Out of memory. Use fewer modes, rows or windows.")
            sys.exit(1)
