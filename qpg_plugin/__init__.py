"""Certify the Schmidt number of photon pairs with quantum pulse gates.

The names in `__all__` are the public interface, with those of `qpg_plugin.procedures` and
`qpg_plugin.drivers`. Each is imported on first use, so that the command line starts quickly.
"""

import pkgutil
from typing import TYPE_CHECKING

from qpg_plugin._lazy import lazy_names

# After a plain install, this lets a checkout find the installed `drivers` and `procedures`.
__path__ = pkgutil.extend_path(__path__, __name__)
__version__ = "1.1.0"

if TYPE_CHECKING:
    from qpg_plugin.analysis.tomography import Reconstruction
    from qpg_plugin.api import (
        analyze,
        export,
        figures,
        linear_inversion,
        plan,
        reconstruct,
        write_report,
    )
    from qpg_plugin.calibration import Calibration
    from qpg_plugin.errors import (
        CertificateError,
        InputError,
        InstrumentError,
        NoWitnessError,
        QpgError,
        SolverError,
        UndeterminedError,
    )
    from qpg_plugin.files.tables.options import TableOptions
    from qpg_plugin.files.witness_file import load_witness, save_witness
    from qpg_plugin.planning.compiler import compile_witness
    from qpg_plugin.settings import Gate, Setting
    from qpg_plugin.simulation.forecasting import Forecast, forecast
    from qpg_plugin.tolerances import Tolerances
    from qpg_plugin.verdict import Verdict
    from qpg_plugin.witness.catalog import sparse_witness, standard_witness
    from qpg_plugin.witness.construction import construct
    from qpg_plugin.witness.model import Witness
    from qpg_plugin.witness.proofs import prove, relaxed_minimum

__getattr__, __all__ = lazy_names(
    __name__,
    {
        "analysis.tomography": "Reconstruction",
        "api": "analyze export figures linear_inversion plan reconstruct write_report",
        "calibration": "Calibration",
        "tolerances": "Tolerances",
        "errors": "CertificateError InputError InstrumentError NoWitnessError QpgError SolverError "
        "UndeterminedError",
        "files.tables.options": "TableOptions",
        "files.witness_file": "load_witness save_witness",
        "planning.compiler": "compile_witness",
        "settings": "Gate Setting",
        "simulation.forecasting": "Forecast forecast",
        "verdict": "Verdict",
        "witness.catalog": "sparse_witness standard_witness",
        "witness.construction": "construct",
        "witness.model": "Witness",
        "witness.proofs": "prove relaxed_minimum",
    },
)
