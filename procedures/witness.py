"""Measure a Schmidt-number witness."""

from typing import Any

from pymeasure.experiment import ListParameter, Parameter

from qpg_plugin.errors import InputError
from qpg_plugin.files.witness_file import resolve_witness
from qpg_plugin.planning.request import MODE_PAIRS, Request
from qpg_plugin.procedures.new_run import CertifyingRun
from qpg_plugin.procedures.parameters import Whole, optional
from qpg_plugin.records.limits import MAX_DIMENSION, check_dimension
from qpg_plugin.simulation.expectation import expected_dimension, expected_model


class WitnessProcedure(CertifyingRun):
    """Measure a witness and certify a Schmidt number, as `qpg run` does.

    Args:
        witness: "tailored", "sparse", "standard" or a witness file.
        goal: The Schmidt number at which a tailored run stops; 0 for the dimension.
        expect: What it starts from: an apparatus file, a .npy state or an earlier run.
        mode_pairs: "star" tailors on the paper's O(d) settings, and "all" on all pairs of modes.
        confidence, normalization, calibration: As for `analyze`.
        efficiency_tolerance, mode_tolerance, crosstalk_tolerance: The fields of `Tolerances`.
        dimension: Modes per photon; 0 for that of the files, or 4.
        time_s: The most seconds to count for.
        sweeps: Passes over a fixed plan; 0 for as many as are cheap.
        seed: Repeats a simulated run, and any run's order of settings.
        note: Kept in the run file.
        apparatus, resource, bench: An apparatus file, a VISA address or a bench file to measure on.
            With none, the built-in simulator.
        out: The run file. It is never overwritten.

    >>> WitnessProcedure(dimension=3, seed=1, out="three.h5").perform().schmidt_number
    3
    """

    witness = Parameter(
        "Witness", default="tailored", description="tailored, sparse, standard or a witness file"
    )
    goal = Whole(
        "Goal",
        default=0,
        minimum=0,
        maximum=MAX_DIMENSION,
        description="The Schmidt number at which a tailored run stops; 0 for the dimension",
    )
    expect = optional("Expected source", "An apparatus file, a .npy state or an earlier run")
    mode_pairs = ListParameter("Mode pairs", list(MODE_PAIRS), default="auto")

    def _request(self, source_dimension: int | None, **common: Any) -> Request:
        common |= self._standards()
        if self.witness in ("tailored", "auto"):
            hinted = expected_dimension(self.expect) if self.expect and not self.dimension else None
            d = self._dimension(source_dimension, hinted)
            expected = expected_model(self.expect, d) if self.expect else None
            if self.sweeps:
                raise InputError("A tailored run chooses its own sweeps; leave out --sweeps.")
            return Request(
                dimension=d, goal=self.goal, expected=expected, mode_pairs=self.mode_pairs, **common
            )
        if self.expect or self.mode_pairs != "auto":
            raise InputError("--expect and --mode-pairs apply only to --witness tailored.")
        witness = resolve_witness(self.witness, check_dimension(self._dimension(source_dimension)))
        d = self._dimension(witness.dimension)
        return Request(dimension=d, witness=witness, goal=self.goal, **common)
