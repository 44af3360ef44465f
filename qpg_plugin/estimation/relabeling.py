"""Notice a source that differs from `sum_i |ii>` by the order or the phases of its modes."""

import numpy as np

from qpg_plugin.physics.arrays import Array
from qpg_plugin.records.counts import Counts
from qpg_plugin.records.verdict import Element, Verdict

_REMEDY = "With a bench file, {} on one arm; or use --witness tailored, which finds that by itself."
_REVERSED = "Mode i of A seems to pair with mode d-1-i of B, which this witness does not expect. "
_UNMATCHED = "Little of the light is in equal modes. If that is not noise, use --witness bases."
_ALTERNATING = "The signs of the source's modes alternate, which this witness does not expect. "
_PHASES = "The source's modes have phases that this witness does not expect. "
_PERHAPS = "Little of the light is in equal modes; mode i may pair with mode d-1-i. "
_SIGMAS = 4  # errors by which a coherence has to be negative
_MOSTLY = 0.55  # of the light


def relabeling_hint(verdict: Verdict, counts: Counts) -> list[str]:
    """Return a hint at why a built-in witness certified less than d, in a list of one or none."""
    d = counts.dimension
    rates = counts.total(counts.clicks[:, 0]) / counts.total(counts.seconds)
    if not rates.any() or verdict.schmidt_number == d:
        return []
    elements = {element.index: element for element in verdict.elements}
    matched = np.zeros(d)  # the populations of equal modes, where they are known
    for i in range(d):
        if element := elements.get((i, i, i, i)):
            matched[i] = element.re or 0.0
    if matched.sum() < _MOSTLY:
        return [_order_hint(rates, counts.projectors.populations)]
    return _phase_hint([elements.get((0, 0, i, i)) for i in range(1, d)])


def _order_hint(rates: Array, populations: Array) -> str:
    """Say whether the modes may pair in reverse order, for a source with little in equal modes.

    `rates` has an entry for each projector. `populations[i, j]` is the index of the projector on
    `|ij>`, or -1 if that was not measured.
    """
    # These are the rates of |i, d-1-i>. An index of -1 picks the NaN, which fails the first test.
    mirrored = np.append(rates, np.nan)[populations[:, ::-1].diagonal()]
    remedy = _REMEDY.format("set modes.reverse = true")
    if mirrored.sum() > _MOSTLY * rates[populations[populations >= 0]].sum():
        return _REVERSED + remedy
    if np.isnan(mirrored).any():
        return _PERHAPS + remedy
    return _UNMATCHED


def _phase_hint(coherences: list[Element | None]) -> list[str]:
    """Return a hint if any of the coherences `C_00ii`, for i from 1, is clearly negative."""
    values, errors = np.full((2, len(coherences)), np.nan)
    for place, element in enumerate(coherences):
        if element and element.re is not None:
            values[place], errors[place] = element.re, element.re_error
    is_negative = values < -_SIGMAS * errors
    odd_modes, even_modes = slice(0, None, 2), slice(1, None, 2)  # the list starts at mode 1
    if is_negative[odd_modes].all() and (values[even_modes] > 0).all():
        return [_ALTERNATING + _REMEDY.format("set modes.alternate_signs = true")]
    if is_negative.any():
        remedy = "set the pump's delay_ps and gdd_ps2, or modes.alternate_signs = true"
        return [_PHASES + _REMEDY.format(remedy)]
    return []
