"""Notice a witness that was constructed for a fit of the very counts that it is to judge.

Such a witness has learned their noise, and takes it for entanglement. It shows by agreeing with
the fit far better than shot noise allows a witness that was chosen beforehand.
"""

from contextlib import suppress

import numpy as np

from qpg_plugin.certify.witness import Witness
from qpg_plugin.errors import InputError, UndeterminedError
from qpg_plugin.estimation.tomography import Reconstruction, fit_state, invert_linearly
from qpg_plugin.physics.arrays import Array
from qpg_plugin.records.counts import Counts

_LARGEST_QUICK_FIT = 10  # modes
# Two values, or two kets, agree too well if they differ by less than these shares of shot noise.
_SAME_VALUE = 3e-4  # of the least standard error that any measurement could have
_SAME_KET = 0.01  # of the least infidelity that shot noise gives a fitted ket, on average
_ROUNDING = 1e-13  # of a value or an infidelity
_NOISELESS_DEVIANCE = 0.01  # for each degree of freedom, where shot noise gives about 1
_SAME_OPERATOR = 1e-9  # relative to the norm
_NOISELESS = 1 - 1e-6  # a fit's p-value above this shows computed counts, which any true state fits
_MIXED = 10  # counts that a fit needs outside its leading ket to be clearly mixed

MAY_BE_FITTED = (
    "The confidence holds only if this witness was chosen without these counts. If its target "
    "came from a fit of them, measure fresh counts, or use --witness auto."
)


def check_independence(
    witness: Witness, counts: Counts, *, measured_with: Witness | None = None
) -> tuple[str, ...]:
    """Refuse a witness that was made from these counts, and warn of one that may have been.

    `measured_with` is the witness that a run was planned for, before it had any counts. Above
    `_LARGEST_QUICK_FIT` modes no fit is tried, so there is only the warning.
    """
    if witness.is_built_in or witness.dimension != counts.dimension or _is_for_maximal(witness):
        return ()
    if measured_with and _are_the_same(witness, measured_with):
        return ()
    if counts.dimension <= _LARGEST_QUICK_FIT and _matches_a_fit(witness, counts):
        raise InputError(
            "The witness was constructed for a fit of these very counts, so it would take their "
            "noise for entanglement. Test it on fresh counts, or use --witness auto, which fits a "
            "witness to one half of the counts and tests it on the other."
        )
    return (MAY_BE_FITTED,)


def _are_the_same(one: Witness, other: Witness) -> bool:
    return (one.operator - other.operator).norm <= _SAME_OPERATOR * one.operator.norm


def _is_for_maximal(witness: Witness) -> bool:
    """Return whether the witness was made for the state `sum_i |ii> / sqrt(d)`.

    That state then has the witness's target value or, if it has none, its lowest eigenvalue.
    """
    operator, d = witness.operator, witness.dimension
    equal_modes = np.arange(d) * (d + 1)  # the numbers of the states |ii>
    value = operator.block(equal_modes).sum().real / d
    target = witness.target_value
    if target is None:
        target, _ = operator.lowest()
    return bool(abs(value - target) <= _SAME_OPERATOR * operator.norm)


def _matches_a_fit(witness: Witness, counts: Counts) -> bool:
    """Return whether the witness agrees too well with a state that these counts give.

    The states are those of `reconstruct`: the fit, its leading ket and the linear inversion. Either
    the witness's lowest eigenvector is that ket, or one of the states has its target value.
    Computed counts have no noise that a witness could have learned, so they never match.
    """
    try:
        fit = fit_state(counts)
    except InputError:  # counts that cannot be fitted have given no target
        return False
    if fit.p_value is not None and fit.p_value > _NOISELESS and _is_noiseless(fit):
        return False
    total, matrix = float(counts.clicks.sum()), witness.operator.dense()
    eigenvalues, kets = np.linalg.eigh(fit.rho)
    leading, counts_outside_leading = kets[:, -1], (1 - eigenvalues[-1]) * total

    # `allowed` is the infidelity below which two kets agree too well. In a complete and clearly
    # mixed fit, each free amplitude adds about 1 / total of noise to it. In a pure fit, rows
    # without counts can fix most amplitudes exactly, and the few others may agree by chance. So
    # every other fit has to agree far more closely.
    if fit.complete and counts_outside_leading > _MIXED:
        allowed = _SAME_KET * (len(leading) - 1) / total
    else:
        allowed = _SAME_VALUE**2 / total + _ROUNDING
    _, witness_ket = witness.operator.lowest()
    if 1 - abs(np.vdot(witness_ket, leading)) ** 2 < allowed:
        return True

    if witness.target_value is None:
        return False
    states = [fit.rho, np.outer(leading, leading.conj())]
    if fit.complete:
        with suppress(InputError, UndeterminedError):
            states.append(invert_linearly(counts))
    return any(_has_value(state, matrix, witness.target_value, total) for state in states)


def _is_noiseless(fit: Reconstruction) -> bool:
    """Return whether the deviance is next to nothing, as it is for computed counts.

    Dark rows also lower the deviance, but not so far.
    """
    return fit.deviance < max(1.0, _NOISELESS_DEVIANCE * fit.degrees_of_freedom)


def _has_value(state: Array, matrix: Array, value: float, total: float) -> bool:
    """Return whether `Tr(W rho)` is far closer to `value` than shot noise could bring it.

    No measurement of N pairs, here `total`, finds it to better than `sqrt(Var(W) / N)`.
    """
    mean = np.vdot(state, matrix).real
    variance = max(np.vdot(state, matrix @ matrix).real - mean**2, 0.0)
    return bool(abs(mean - value) < _SAME_VALUE * np.sqrt(variance / total) + _ROUNDING)
