"""Measure a Schmidt-number witness."""

from typing import Any

from pymeasure.experiment import ListParameter, Parameter

from qpg_plugin.errors import InputError
from qpg_plugin.files.witness_file import resolve_witness
from qpg_plugin.limits import MAX_DIMENSION, check_dimension
from qpg_plugin.procedures.new_run import CertifyingRun
from qpg_plugin.procedures.parameters import Whole, optional
from qpg_plugin.request import MODE_PAIRS, Request
from qpg_plugin.simulation.expectation import expected_belief, expected_dimension


class WitnessProcedure(CertifyingRun):
    """What `qpg run` does. The parameters are its options."""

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
            expected = expected_belief(self.expect, d) if self.expect else None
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
