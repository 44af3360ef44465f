from .calibration import CalibrationProcedure
from .resume import ResumeProcedure
from .tomography import TomographyProcedure
from .witness import WitnessProcedure

__all__ = ["CalibrationProcedure", "ResumeProcedure", "TomographyProcedure", "WitnessProcedure"]
