"""Add to a verdict what is estimated beside its bound: fidelities, matrix elements and modes.

Nothing here has a confidence, and nothing here changes the bound.
"""

from dataclasses import replace

from qpg_plugin import remarks
from qpg_plugin.certify.fixed import FixedTest
from qpg_plugin.certify.table import Table
from qpg_plugin.certify.witness import CATALOG
from qpg_plugin.estimation.elements import reconstruct_elements
from qpg_plugin.estimation.fidelities import fidelity_in_all_bases, fidelity_to, nearest_fidelity
from qpg_plugin.estimation.linear import estimate
from qpg_plugin.estimation.meaningful import is_meaningful_for, without_noise
from qpg_plugin.estimation.scaled_fidelity import ScaledFidelity
from qpg_plugin.estimation.source_fit import fit_source
from qpg_plugin.physics.pacing import stage
from qpg_plugin.physics.states import State
from qpg_plugin.planning.bases.method import planned_model
from qpg_plugin.planning.method import SURVEY, purpose_of
from qpg_plugin.records.counts import Counts
from qpg_plugin.records.plans import BasesWitness
from qpg_plugin.records.runs import Run
from qpg_plugin.records.verdict import Estimate, Verdict

_ROWS_PER_POPULATION = 4  # times d^2 is how many different rows it takes to fit the Schmidt modes


@stage("Estimating the fidelity and the matrix elements")
def with_estimates(
    verdict: Verdict, table: Table, fixed: FixedTest | None, target: State | None
) -> Verdict:
    """Add the fidelities, the value of the paper's witness and the matrix elements.

    `fixed` is the test of a named witness, whose elements are then the ones that are listed. The
    fidelity is to `target` or, without one, to the maximally entangled state `sum_i |ii>`.
    """
    pooled = table.pooled
    values = {name: estimate(pooled, test.weights) for name, test in table.built_in.items()}
    if fixed and fixed.witness.is_built_in:
        values[fixed.witness.name] = estimate(pooled, fixed.weights)
    wanted = (fixed.witness if fixed else CATALOG["standard"](verdict.dimension)).operator
    if target:
        fidelity = fidelity_to(pooled, target)
    elif standard := values.get("standard"):
        fidelity = Estimate(-standard.value, standard.error)
    else:
        fidelity = fidelity_in_all_bases(pooled)
    nearest = nearest_fidelity(pooled)
    if nearest and fidelity and not target:  # four ports estimate the two a little differently
        nearest = max(nearest, fidelity, key=lambda candidate: candidate.value)
    verdict = replace(
        verdict,
        fidelity=fidelity,
        fidelity_target="target" if target else "maximal",
        nearest_fidelity=nearest,
        paper_witness=values.get("sparse"),
        elements=tuple(reconstruct_elements(pooled, wanted)),
    )
    verdict = without_noise(verdict)
    return verdict.warn(*remarks.result_warnings(verdict, fixed.lowest if fixed else None))


def with_scaled_fidelity(verdict: Verdict, scaled: ScaledFidelity | None) -> Verdict:
    """Add the scaled fidelity, if there is one and it means something."""
    if scaled is None or not is_meaningful_for(scaled.modes, scaled.estimate):
        return verdict
    return replace(
        verdict,
        scaled_fidelity=scaled.estimate,
        scaled_fidelity_modes=scaled.modes,
        scaled_fidelity_is_limit=scaled.is_limit,
    )


def with_schmidt_modes(verdict: Verdict, run: Run, counts: Counts) -> Verdict:
    """Add the Schmidt modes that the run last planned with or, failing that, those of a fit."""
    d, model = counts.dimension, planned_model(run)
    if (
        model is None
        and len(counts.projectors) >= _ROWS_PER_POPULATION * d**2
        and counts.clicks.any()
    ):
        model = fit_source(counts)
    if model is None:
        return verdict
    designs = [plan.design for plan in run.plans if isinstance(plan.design, BasesWitness)]
    kept = designs[-1].size if designs else d
    spectrum = designs[-1].spectrum if designs and not run.plans[-1].notes else model.spectrum
    assumed = {
        remarks.LIGHT_LEFT_OUT if design.total_rate_hz else remarks.MODES_LEFT_OUT
        for design in designs
        if design.size < d
    }
    has_surveyed = any(purpose_of(plan) == SURVEY for plan in run.plans)
    return replace(
        verdict,
        schmidt_spectrum=tuple(spectrum.tolist()),
        schmidt_spectrum_given=bool(run.header.expected) and not has_surveyed,
        schmidt_modes=(model.modes_a.T[:kept].tolist(), model.modes_b.T[:kept].tolist()),
        assumptions=(*verdict.assumptions, *sorted(assumed)),
    )
