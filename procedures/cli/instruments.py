"""The commands that serve an instrument, check one, or open the window."""

import time
from pathlib import Path
from typing import Annotated

import typer

from qpg_plugin.errors import InstrumentError, QpgError
from qpg_plugin.procedures.cli import console
from qpg_plugin.procedures.cli import options as o
from qpg_plugin.records.limits import DEFAULT_DIMENSION
from qpg_plugin.report.text import aligned


def serve(
    port: Annotated[int, o.option("--port", "P", "The TCP port; 0 takes a free one.")] = 5025,
    host: Annotated[
        str, o.option("--host", "ADDRESS", "Where to listen. There is no password.")
    ] = "127.0.0.1",
    apparatus: o.Apparatus = None,
    bench: o.Bench = None,
    seed: o.Seed = None,
    log: Annotated[
        Path | None, o.option("--log", "FILE", "A counts table to which every window is added.")
    ] = None,
    as_json: o.Json = False,
) -> None:
    """Put the simulator, or a bench, behind a VISA address."""
    from qpg_plugin.drivers.server import launch

    with (
        console.stop_requests() as asked,
        launch.serve(
            apparatus=apparatus, bench=bench, host=host, port=port, seed=seed, log=log
        ) as server,
    ):
        summary = f"Serving the {'bench' if bench else 'simulator'} at {server.resource}"
        console.finish({"resource": server.resource}, summary, as_json=as_json)
        console.tell("Ctrl-C stops it.")
        while not asked():
            time.sleep(0.1)
    raise typer.Exit(console.INTERRUPTED)


def check(
    dimension: o.Dimension = None,
    apparatus: o.Apparatus = None,
    resource: o.Resource = None,
    bench: o.Bench = None,
    as_json: o.Json = False,
) -> None:
    """Try every connection, and say what to fix."""
    from qpg_plugin.procedures.checks import run_checks
    from qpg_plugin.procedures.destination import Destination

    destination = Destination.of(apparatus, resource, bench)
    checks = list(run_checks(destination, dimension or destination.dimension or DEFAULT_DIMENSION))
    failed = [one.name for one in checks if not one.ok]
    console.finish(
        {"ok": not failed, "checks": [one._asdict() for one in checks]},
        aligned(("ok" if one.ok else "FAILED", one.name, one.detail) for one in checks),
        as_json=as_json,
    )
    if failed:
        raise InstrumentError(f"The check failed for: {', '.join(failed)}.")


def gui(
    file: Annotated[Path | None, typer.Argument(metavar="[RUN.h5]", help="A run to open.")] = None,
) -> None:
    """Open the window."""
    try:
        import PySide6.QtWidgets  # noqa: F401  # first, so that pyqtgraph picks this binding

        from qpg_plugin.procedures.gui.window import show_window
    except ImportError as error:
        raise QpgError(
            f"The window needs the extra 'gui' ({error}).\n"
            'Install it from the project\'s folder: pip install ".[gui]"'
        ) from None
    show_window(file)
