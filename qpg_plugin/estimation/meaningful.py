"""Leave out the estimates whose errors are too large for them to say anything."""

from dataclasses import replace

from qpg_plugin.records.verdict import Element, Estimate, Verdict

_FIDELITY_ERROR = 0.1  # a tenth of its range
_WITNESS_ERROR = 0.2  # a tenth of the range of the sparse witness
_ELEMENT_ERROR = 0.25  # no coherence exceeds 1/2
_SCALED_ERROR = 0.2  # of the number of modes
# The nearest maximally entangled state is fitted with d^2 free numbers, so noise raises its
# fidelity by about (d * error)^2. This is the largest d * error that is accepted.
_NEAREST_ERROR_TIMES_MODES = 0.3


def without_noise(verdict: Verdict) -> Verdict:
    """Return the verdict with None in place of each estimate whose error is too large."""
    nearest_error = min(_FIDELITY_ERROR, _NEAREST_ERROR_TIMES_MODES / verdict.dimension)
    return replace(
        verdict,
        fidelity=_within(verdict.fidelity, _FIDELITY_ERROR),
        nearest_fidelity=_within(verdict.nearest_fidelity, nearest_error),
        paper_witness=_within(verdict.paper_witness, _WITNESS_ERROR),
        elements=tuple(map(_element, verdict.elements)),
    )


def is_meaningful_for(modes: int, scaled_fidelity: Estimate) -> bool:
    """Return whether a scaled fidelity is known well enough, for a range from 0 to `modes`."""
    return scaled_fidelity.error <= _SCALED_ERROR * modes


def _within(estimate: Estimate | None, largest_error: float) -> Estimate | None:
    """Return the estimate if its error is small enough, and otherwise None."""
    return estimate if estimate and estimate.error <= largest_error else None


def _element(element: Element) -> Element:
    """Return the element without any part whose error is too large."""
    if (element.re_error or 0.0) > _ELEMENT_ERROR:
        element = replace(element, re=None, re_error=None)
    if (element.im_error or 0.0) > _ELEMENT_ERROR:
        element = replace(element, im=None, im_error=None)
    return element
