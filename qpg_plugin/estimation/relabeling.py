"""Notice a source that differs from `sum_i |ii>` by the order or the phases of its modes."""

import numpy as np

from qpg_plugin.records.counts import Counts
from qpg_plugin.records.verdict import Verdict

_REMEDY = "With a bench file, {} on one arm; or use --witness tailored, which finds that by itself."
_REVERSED = "Mode i of A seems to pair with mode d-1-i of B, which this witness does not expect. "
_UNMATCHED = "Little of the light is in equal modes. If that is not noise, use --witness bases."
_ALTERNATING = "The signs of the source's modes alternate, which this witness does not expect. "
_PHASES = "The source's modes have phases that this witness does not expect. "
_PERHAPS = "Little of the light is in equal modes; mode i may pair with mode d-1-i. "
_SIGMAS = 4
_MOSTLY = 0.55


def relabeling_hint(verdict: Verdict, counts: Counts) -> list[str]:
    """For a built-in witness that fell short."""
    d, table = counts.dimension, counts.projectors.populations
    rates = counts.total(counts.clicks[:, 0]) / counts.total(counts.seconds)
    known = {element.index: element for element in verdict.elements}
    matched = np.array(
        [known[i, i, i, i].re or 0.0 if (i, i, i, i) in known else 0.0 for i in range(d)]
    )
    if not rates.any() or verdict.schmidt_number == d:
        return []
    if matched.sum() < _MOSTLY:
        mirrored = np.append(rates, np.nan)[table[:, ::-1].diagonal()]
        is_mirrored = mirrored.sum() > _MOSTLY * rates[table[table >= 0]].sum()
        if is_mirrored or np.isnan(mirrored).any():
            return [
                (_REVERSED if is_mirrored else _PERHAPS)
                + _REMEDY.format("set modes.reverse = true")
            ]
        return [_UNMATCHED]
    coherences = [known.get((0, 0, i, i)) for i in range(1, d)]
    values, errors = np.array(
        [(e.re, e.re_error) if e and e.re is not None else (np.nan,) * 2 for e in coherences]
    ).T
    is_negative = values < -_SIGMAS * errors
    if is_negative[::2].all() and (values[1::2] > 0).all():
        return [_ALTERNATING + _REMEDY.format("set modes.alternate_signs = true")]
    advice = _REMEDY.format("set the pump's delay_ps and gdd_ps2, or modes.alternate_signs = true")
    return [_PHASES + advice] * bool(is_negative.any())
