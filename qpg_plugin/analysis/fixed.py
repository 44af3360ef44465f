"""Test a witness that was chosen before any count was seen."""

from typing import NamedTuple

import numpy as np

from qpg_plugin.analysis.evidence import Allowance
from qpg_plugin.analysis.sample import Sample
from qpg_plugin.analysis.span import Expansion
from qpg_plugin.errors import UndeterminedError
from qpg_plugin.planning.compiler import witness_settings
from qpg_plugin.projectors import Projectors
from qpg_plugin.verdict import WitnessValue
from qpg_plugin.witness.catalog import sparse_witness, standard_witness
from qpg_plugin.witness.model import Witness


class FixedTest:
    """One operator, shifted by each rank's threshold."""

    def __init__(self, sample: Sample, witness: Witness, found: Expansion) -> None:
        self._sample, self._witness = sample, witness
        self.lowest, favorite = witness.operator.lowest()
        expected = sample.counts.projectors.probabilities(favorite)
        self._found = Expansion(sample.centered(found.weights, expected), found.residual)
        self.estimate = sample.estimate(self._found.weights)

    @classmethod
    def attempt(cls, sample: Sample, witness: Witness) -> "FixedTest | None":
        """The test, or None if the rows do not determine the witness."""
        found = sample.span.expand(witness.operator)
        return None if found is None else cls(sample, witness, found)

    def evidence(self, rank: int, allowance: Allowance) -> float:
        threshold, sample = self._witness.threshold(rank), self._sample
        if threshold is None:
            return 0.0
        weights = sample.shifted(self._found, threshold)
        return allowance.evidence(sample.weighting(weights, rank), sample.tally)

    def describe(self, rank: int, allowance: Allowance) -> WitnessValue:
        thresholds = tuple((t.rank, t.proven) for t in self._witness.thresholds)
        return WitnessValue.of(self._witness.name, self.estimate, thresholds)


class BuiltIn(NamedTuple):
    """The tests of the two built-in witnesses, where the rows determine them."""

    standard: FixedTest | None
    sparse: FixedTest | None

    @classmethod
    def on(cls, sample: Sample) -> "BuiltIn":
        """Attempt both."""
        witnesses = (make(sample.counts.dimension) for make in (standard_witness, sparse_witness))
        return cls(*(FixedTest.attempt(sample, witness) for witness in witnesses))


def missing_settings(sample: Sample, witness: Witness) -> UndeterminedError:
    """The error for a witness that the rows do not determine, naming a setting that they lack."""
    settings = witness_settings(witness, "ports")
    needed, which = Projectors.from_settings(settings, witness.dimension)
    have = sample.counts.projectors
    advice = "qpg plan lists its settings"
    for setting, row in list(zip(settings, which, strict=True))[:500]:
        pair = np.outer(needed.kets_a[needed.a[row]], needed.kets_b[needed.b[row]])
        if have.probabilities(pair).max() < 1 - 1e-6:
            numbers = ",".join(f"{number:.4g}" for number in setting)
            advice += f", such as m,n,p,q,c_a,c_b,phi_a,phi_b = {numbers}"
            break
    return UndeterminedError(
        f"The rows do not determine the {witness.name} witness; {advice}. "
        "With --witness auto, the rows at hand are used."
    )
