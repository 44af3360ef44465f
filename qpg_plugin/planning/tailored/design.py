"""Turn a model of the source into a proven witness and a split of the counting time."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np
from scipy import sparse

from qpg_plugin.certify.certificate import (
    Certificate,
    marginals,
    positive_operator,
    proven_threshold,
)
from qpg_plugin.certify.evalue import ErrorBudget, RowWitness
from qpg_plugin.physics.arrays import Array
from qpg_plugin.physics.maps import SparseMap
from qpg_plugin.physics.projectors import Projectors
from qpg_plugin.physics.readout import Readout
from qpg_plugin.physics.settings import Setting, bright_and_dark
from qpg_plugin.planning.tailored.source_model import SourceModel
from qpg_plugin.records.plans import SweepWitness, TailoredPlan
from qpg_plugin.records.tolerances import Tolerances
from qpg_plugin.safeguards.tilts import padding
from qpg_plugin.search.growth import LARGEST_DESIGNED_BET, DesignProblem, Solution, fastest_growth
from qpg_plugin.search.symmetry import paired_pattern

_SPARE = 1e-9  # of the operator's norm, so that the recheck passes on any machine
_LONGEST = 1e3  # times a weight: the smallest bet worth making is the inverse of this
_ROUNDS = 20  # of Dinkelbach's method, and of the bisection inside it
_CALIBRATION_SIGMAS = 4.4  # as the test takes them at 99.9%
_IDLE = 2e-3  # of the mean time: a setting with less is not worth switching to


@dataclass(frozen=True)
class Conditions:
    """The readout and the tolerances that a design has to work with.

    `inside` is the share of the pairs that the converted ports can see, and `stale` the share by
    which the conversion may have risen since the calibration.
    """

    readout: Readout = Readout()
    tolerances: Tolerances = Tolerances()
    inside: float = 1.0
    stale: float = 0.0


@dataclass(frozen=True, eq=False)
class RatedPlan:
    """A plan for one second, with its design.

    At unit brightness its log evidence grows by `growth` per second. Scatter of relative variance v
    takes off `v * sensitivity / 2` per square second of a sweep. `margin` is that of a `Design`.
    """

    plan: TailoredPlan
    rank: int
    mode_pairs: str
    growth: float
    sensitivity: float
    margin: float


@dataclass(frozen=True)
class _Row:
    """Settings that share one weight and one counting time in the solver's problem.

    `lab` are the settings as they are measured, and `aligned` the same ones with the source's
    phases and pairing taken out. `probability` is that of a coincidence at each of them, and
    `marginals` are those of A's ket alone and of B's.
    """

    lab: tuple[Setting, ...]
    aligned: tuple[Setting, ...]
    probability: float
    marginals: tuple[float, float]


def tailor(
    model: SourceModel, rank: int, mode_pairs: str, conditions: Conditions
) -> RatedPlan | None:
    """Return the fastest test of `rank` on the `star` or on `all` mode pairs, if there is any."""
    ports = conditions.readout.transmitted
    rows = _rows(model, mode_pairs, crossed=mode_pairs == "all" or not ports)
    problem = _problem(model.dimension, rows, conditions)
    solution = fastest_growth(problem, rank)
    if solution is None:
        return None
    plan = _proven_plan(model, rank, rows, solution, problem, conditions.readout)
    assert plan.design is not None
    place = {setting: number for number, row in enumerate(rows) for setting in row.lab}
    rates = problem.rates[[place[setting] for setting in plan.settings]]
    plan, bets = _retimed_for_tilts(plan, model.dimension, rates, conditions)
    clicks = rates * plan.seconds[:, None]
    sensitivity = ((bets * clicks).sum(axis=1) ** 2).sum()
    # The repairs that made it a proof may have cost some of the growth that the solver promised.
    growth = (clicks * np.log1p(-bets)).sum()
    if not conditions.tolerances.mode:
        growth = min(solution.growth, growth)
    if growth <= 0:
        return None
    margin = -(bets * clicks).sum() / (abs(bets) * clicks).sum()
    return RatedPlan(
        plan,
        rank,
        mode_pairs,
        growth=float(growth),
        sensitivity=float(sensitivity),
        margin=float(margin),
    )


def _retimed_for_tilts(
    plan: TailoredPlan, dimension: int, rates: Array, conditions: Conditions
) -> tuple[TailoredPlan, Array]:
    """Return the plan and its bets, as `[setting, port]`, under the mode tolerance.

    The test pads the weights to allow for tilted kets, so the times are fitted again to the padded
    weights. Without a mode tolerance the plan stays as it is.
    """
    design, stated, response = plan.design, conditions.tolerances, conditions.readout.response
    assert design is not None
    if not stated.mode:
        return plan, design.weights @ response / plan.seconds[:, None]
    budget = ErrorBudget(
        efficiency=stated.efficiency,
        crosstalk=stated.crosstalk,
        responses=response[None] / [[1 + conditions.stale], [1]],
        needed=0.0,
        padding=partial(padding, infidelity=stated.mode),
    )
    unit = plan.unit(conditions.readout)
    witness = RowWitness(plan.projectors(dimension), design.weights, unit, design.rank)
    weights = budget.bets(witness, np.ones(len(rates)))[0]
    seconds = _best_times(weights, rates, _IDLE * plan.seconds.mean())
    fitted = replace(plan, seconds=seconds).stretched(1 / seconds.sum())
    return fitted, weights / seconds[:, None]


def _best_times(weights: Array, rates: Array, least: float) -> Array:
    """Return the rows' times, of at least `least`, that gain most evidence per second.

    Every row's next second then adds as much as the average second does (Dinkelbach's method).
    """
    shortest = np.maximum(weights.max(axis=1) / LARGEST_DESIGNED_BET, least)
    seconds = shortest + _LONGEST * abs(weights).max(axis=1)
    for _ in range(_ROUNDS):
        gain = seconds @ (rates * np.log1p(-weights / seconds[:, None])).sum(axis=1)
        if gain <= 0:
            break
        low, high, growth = shortest, seconds, gain / seconds.sum()
        for _ in range(_ROUNDS):
            middle = np.sqrt(low * high)
            bets = weights / middle[:, None]
            longer = (rates * (np.log1p(-bets) + bets / (1 - bets))).sum(axis=1) > growth
            low, high = np.where(longer, middle, low), np.where(longer, high, middle)
        seconds = high
    return np.asarray(seconds)


def _rows(model: SourceModel, mode_pairs: str, *, crossed: bool) -> list[_Row]:
    """Return the populations, and the top and the bottom of each fringe, that may be measured.

    `crossed` includes the populations of modes that are not partners.
    """
    table = model.populations
    on_a, on_b = table.sum(axis=1), table.sum(axis=0)
    rows = []
    for i, j in product(range(model.dimension), repeat=2):
        if crossed or i == j:
            population = _Row(
                lab=(Setting.population(i, model.pairing[j]),),
                aligned=(Setting.population(i, j),),
                probability=table[i, j],
                marginals=(on_a[i], on_b[j]),
            )
            rows.append(population)
    for i, j in model.edges(mode_pairs):
        lab, aligned = tuple(model.fringe(i, j)), bright_and_dark((i, i, j, j), 0)
        both = (on_a[i] + on_a[j]) / 2, (on_b[i] + on_b[j]) / 2
        rows.append(_Row(lab[:2], aligned[:2], model.bright[i, j], both))
        rows.append(_Row(lab[2:], aligned[2:], model.dark[i, j], both))
    return rows


def _problem(dimension: int, rows: list[_Row], conditions: Conditions) -> DesignProblem:
    """Return the solver's problem, in which a row's operator is the mean of its projectors."""
    settings = [setting for row in rows for setting in row.aligned]
    projectors, which = Projectors.from_settings(settings, dimension)
    sizes = np.array([len(row.aligned) for row in rows])
    owner = np.repeat(np.arange(len(rows)), sizes)
    single = SparseMap(projectors)
    operators = (sparse.csr_array((1 / sizes[owner], (owner, which))) @ single.matrix).real
    operators = sparse.csr_array(operators.multiply(abs(operators) > 1e-12))

    trace_error = 0.0
    if calibration := conditions.readout.calibration:
        values, errors = np.reshape(calibration.numbers(), (2, 4))
        trace_error = _CALIBRATION_SIGMAS * (errors / values).sum() + conditions.stale
    return DesignProblem(
        dimension=dimension,
        keys=single.keys,
        operators=operators,
        pattern=paired_pattern(np.arange(dimension)),
        rates=_port_rates(rows, conditions),
        response=conditions.readout.response,
        efficiency=conditions.tolerances.efficiency,
        crosstalk=conditions.tolerances.crosstalk,
        trace_error=trace_error,
    )


def _port_rates(rows: list[_Row], conditions: Conditions) -> Array:
    """Return the clicks per second at unit brightness, as `[row, port pair]`.

    With a calibration there are four port pairs: both photons are converted, only A's, only B's,
    or neither.
    """
    converted = np.array([row.probability for row in rows])
    calibration, response = conditions.readout.calibration, conditions.readout.response
    if not calibration:
        return converted[:, None]
    on_a, on_b = np.array([row.marginals for row in rows]).T
    only_a = on_a / calibration.conversion_b - converted
    only_b = on_b / calibration.conversion_a - converted
    neither = response[0, 0] / conditions.inside - converted - only_a - only_b
    pairs = np.stack([converted, only_a, only_b, neither], axis=1)
    return np.asarray(np.maximum(pairs, 1e-9) / response[1])


def _proven_plan(
    model: SourceModel,
    rank: int,
    rows: list[_Row],
    solution: Solution,
    problem: DesignProblem,
    readout: Readout,
) -> TailoredPlan:
    """Carry the solver's proposal into the lab's frame, and repair it until the checker agrees."""
    d, ports = model.dimension, readout.transmitted
    least = _IDLE * solution.seconds.mean()
    kept = []
    for row, row_s, row_weights in zip(rows, solution.seconds, solution.weights, strict=True):
        measures_trace = not ports and row.lab[0].is_population
        if row_s > least or measures_trace:
            size = len(row.lab)
            kept += [(setting, max(row_s, least) / size, row_weights / size) for setting in row.lab]
    settings, seconds, weights = zip(*kept, strict=True)
    plan = TailoredPlan(settings, np.array(seconds))
    states = (np.arange(d)[:, None] * d + model.pairing).ravel()
    certificate = solution.certificate.moved(states, np.repeat(np.exp(1j * model.phases), d))
    unit = plan.unit(readout)

    def repaired(weights: Array, rank: int, certificate: Certificate) -> Array:
        """Add as much of the identity as the certificate needs to prove a threshold of 0."""
        operator = plan.operator(weights, d)
        lacking = max(-proven_threshold(operator, rank, certificate), -weights[:, 1].sum(), 0)
        return np.asarray(weights + unit * (lacking + _SPARE * operator.norm))

    proven = repaired(np.array(weights), rank, certificate)
    relief = _relief(plan, proven, certificate, unit, d)
    for_products = repaired(proven - (1 - 1 / rank) * relief, 1, certificate.scaled(1 / rank))
    largest = (proven @ problem.response).max(axis=1) / (1 - problem.efficiency)
    design = SweepWitness(rank, proven, for_products, certificate)
    plan = replace(plan, seconds=np.maximum(plan.seconds, largest / LARGEST_DESIGNED_BET))
    return replace(plan, design=design).stretched(1 / plan.seconds.sum())


def _relief(
    plan: TailoredPlan, weights: Array, certificate: Certificate, unit: Array, d: int
) -> Array:
    """Return weights for as much of the certificate's marginals as the plan measures.

    Against rank j, the certificate times `j/k` needs only that share of its marginals.
    """
    sides = (positive_operator(part, d) for part in (certificate.side_a, certificate.side_b))
    table = marginals(*sides).at(np.arange(d * d) * (d * d + 1)).real.reshape(d, d)
    everywhere = min(weights[:, 1].sum(), table.min())
    relief = unit * everywhere
    relief[:, 0] += [table[s.m, s.p] - everywhere if s.is_population else 0 for s in plan.settings]
    return np.asarray(relief)


def joined(plan: TailoredPlan, extra: dict[Setting, float]) -> TailoredPlan:
    """Return the plan with `extra` seconds on some settings. New settings carry no weight."""
    seconds = dict(zip(plan.settings, plan.seconds.tolist(), strict=True))
    for setting, more in extra.items():
        seconds[setting] = seconds.get(setting, 0.0) + more
    design = plan.design
    if design:
        new_rows = ((0, len(seconds) - len(plan.settings)), (0, 0))
        design = replace(
            design,
            weights=np.pad(design.weights, new_rows),
            product_weights=np.pad(design.product_weights, new_rows),
        )
    return TailoredPlan(tuple(seconds), np.array(list(seconds.values())), design)
