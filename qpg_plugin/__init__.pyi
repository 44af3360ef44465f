from .api import (
    analyze,
    characterize,
    export,
    figures,
    linear_inversion,
    plan,
    reconstruct,
    write_report,
)
from .certify.witness import Witness, sparse_witness, standard_witness
from .comparing import compare
from .errors import (
    CertificateError,
    InputError,
    InstrumentError,
    NoWitnessError,
    QpgError,
    SolverError,
    UndeterminedError,
)
from .estimation.characterizing import GateResponse
from .estimation.tomography import Reconstruction
from .files.tables.options import TableOptions
from .files.witness_file import load_witness, save_witness
from .physics.calibration import Calibration
from .physics.kets import Ket, KetSetting
from .physics.settings import Gate, Setting
from .planning.compiler import compile_witness
from .records.tolerances import Tolerances
from .records.verdict import Verdict
from .search.construction import construct
from .search.proofs import prove, relaxed_minimum
from .simulation.forecasting import Forecast, forecast
from .tuning.advice import Tuning, tune
from .tuning.offsets import Offsets

__all__ = [
    "Calibration",
    "CertificateError",
    "Forecast",
    "Gate",
    "GateResponse",
    "InputError",
    "InstrumentError",
    "Ket",
    "KetSetting",
    "NoWitnessError",
    "Offsets",
    "QpgError",
    "Reconstruction",
    "Setting",
    "SolverError",
    "TableOptions",
    "Tolerances",
    "Tuning",
    "UndeterminedError",
    "Verdict",
    "Witness",
    "analyze",
    "characterize",
    "compare",
    "compile_witness",
    "construct",
    "export",
    "figures",
    "forecast",
    "linear_inversion",
    "load_witness",
    "plan",
    "prove",
    "reconstruct",
    "relaxed_minimum",
    "save_witness",
    "sparse_witness",
    "standard_witness",
    "tune",
    "write_report",
]
__version__: str
