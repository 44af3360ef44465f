"""What a person starts: PyMeasure procedures, and the command line and window that run them."""

from typing import TYPE_CHECKING

from qpg_plugin._lazy import lazy_names

if TYPE_CHECKING:
    from qpg_plugin.procedures.calibration import CalibrationProcedure
    from qpg_plugin.procedures.resume import ResumeProcedure
    from qpg_plugin.procedures.tomography import TomographyProcedure
    from qpg_plugin.procedures.witness import WitnessProcedure

__getattr__, __all__ = lazy_names(
    __name__,
    {
        "calibration": "CalibrationProcedure",
        "resume": "ResumeProcedure",
        "tomography": "TomographyProcedure",
        "witness": "WitnessProcedure",
    },
)
