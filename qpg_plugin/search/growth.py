"""Choose the weights, and if they are free the counting times, that gain evidence fastest.

With expected rates p, times t and weights w, the log evidence grows by `sum p t log(1 - w/t)`.
That is jointly concave in w and t, and having a certificate is a convex constraint on w.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import sparse

from qpg_plugin.certify.certificate import Certificate
from qpg_plugin.physics.arrays import Array
from qpg_plugin.search.blocks import solve
from qpg_plugin.search.relaxation import Relaxation

LARGEST_DESIGNED_BET = 0.95  # one stray count may cost at most three nats
_TOLERANCE = 1e-7  # of the solver; a growth within it, times the root of the rows, is none


@dataclass(frozen=True, eq=False)
class DesignProblem:
    """The rows that can be measured, and the errors that a test of them has to allow for.

    Row r's operator has the entries `operators[r]` at `keys`. `rates` are the expected clicks per
    second, as `[row, port pair]`, and `response` maps them to (probability, trace). The certificate
    is sought on the blocks of `pattern`. Without `seconds`, one second is shared out. `efficiency`
    and `crosstalk` are tolerances, and `trace_error` is the relative error of the trace's
    calibration.
    """

    dimension: int
    keys: Array
    operators: sparse.csr_array
    pattern: Array
    rates: Array
    response: Array
    seconds: Array | None = None
    efficiency: float = 0.0
    crosstalk: float = 0.0
    trace_error: float = 0.0


@dataclass(frozen=True, eq=False)
class Solution:
    """The solver's proposal. Only the checker, run on its certificate, makes it a witness.

    `weights[row]` are those on the row's probability and on its trace. `growth` is the log evidence
    that all rows should give in their `seconds`.
    """

    weights: Array
    seconds: Array
    certificate: Certificate
    growth: float


def fastest_growth(problem: DesignProblem, rank: int) -> Solution | None:
    """Return the best proposal against `rank`, or None if the solver finds no evidence to gain."""
    size, ports = problem.rates.shape
    real = abs(problem.operators.imag).max() < 1e-12
    relaxation = Relaxation(problem.dimension, problem.pattern, rank, real=real)

    # The solver works in units where the mean time per row and the mean rate are 1.
    time_unit = 1 / size if problem.seconds is None else problem.seconds.mean()
    rate_unit = problem.rates[:, 0].mean()
    shares = cp.Variable(size, nonneg=True)
    seconds = shares if problem.seconds is None else cp.Constant(problem.seconds / time_unit)
    constraints = [cp.sum(shares) == size] if problem.seconds is None else []
    gain = 1 / problem.response[0, 0]
    on_rows = cp.Variable(size)  # weights on the projectors, in units of `gain`
    on_trace = cp.Variable(size) if ports > 1 else cp.Constant(np.zeros(size))

    # Written out as a sum, the trace would tie every row to every diagonal entry of the operator.
    trace = cp.Variable(nonneg=True) if ports > 1 else cp.Constant(0)
    # Each outcome has its weights, its rates, and the ratio of its largest weight to those.
    outcomes = [(on_rows + on_trace, problem.rates[:, 0], 1.0)]
    if ports > 1:
        # The other three ports act as one row with the same mean and variance.
        first, second = (problem.rates[:, 1:] @ problem.response[1, 1:] ** n for n in (1, 2))
        factor = second / first
        largest = problem.response[1, 1:].max() / factor
        outcomes.append((cp.multiply(factor, on_trace), first / factor, largest))
        constraints.append(cp.sum(on_trace) == trace)
    growth: cp.Expression = cp.Constant(0)
    for nominal, rates, largest in outcomes:
        weights = nominal
        if problem.efficiency:  # the test takes the worse end of the tolerance
            weights = cp.Variable(size)
            for error in (problem.efficiency, -problem.efficiency):
                constraints.append(weights >= nominal / (1 + error))
        constraints.append(cp.multiply(largest, weights) <= LARGEST_DESIGNED_BET * seconds)
        growth -= (rates / rate_unit) @ cp.rel_entr(seconds, seconds - weights)
    growth -= _charges(problem, on_rows, on_trace) / rate_unit

    # The witness that these weights make up has to have a certificate.
    operator = relaxation.space.coordinates(problem.keys, problem.operators.T) @ on_rows * gain
    operator += trace * relaxation.identity
    stray = sparse.csr_array(problem.operators.T)[~np.isin(problem.keys, relaxation.space.keys)]
    if stray.nnz:  # entries outside the blocks may stay, at the price of their norm
        price = cp.Variable()
        stray = sparse.vstack([stray.real, stray.imag])
        constraints.append(cp.SOC(price, stray @ on_rows * gain))
        operator -= price * relaxation.identity
    program = cp.Problem(cp.Maximize(growth), constraints + relaxation.non_negative(operator))

    status = solve(program, tolerance=_TOLERANCE)  # never SCS: it is slow on exponential cones
    if status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        return None
    if not program.value > _TOLERANCE * size**0.5:
        return None
    return Solution(
        weights=np.stack([on_rows.value * gain, on_trace.value], axis=1) * time_unit,
        seconds=np.maximum(seconds.value, 0) * time_unit,
        certificate=relaxation.certificate().scaled(time_unit),
        growth=float(program.value * time_unit * rate_unit),
    )


def _charges(
    problem: DesignProblem, on_rows: cp.Expression, on_trace: cp.Expression
) -> cp.Expression:
    """Return what the test will take off for crosstalk and calibration errors, to first order."""
    converted = problem.rates[:, 0]
    if problem.rates.shape[1] > 1:
        pairs = (problem.rates @ problem.response[1]).mean() / problem.response[0, 0]
    else:
        pairs = converted[np.diff(problem.operators.indptr) == 1].sum()
    charge: cp.Expression = cp.Constant(0)
    if problem.crosstalk:
        charge += (
            2 * problem.crosstalk * (pairs * cp.sum(cp.neg(on_rows)) + converted @ cp.pos(on_rows))
        )
    if problem.trace_error:
        charge += problem.trace_error * cp.abs(converted @ on_rows)
    return charge
