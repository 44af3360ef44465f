"""Turn a model of the source into a proven witness and a split of the counting time."""

from dataclasses import dataclass, replace
from functools import partial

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
_ROUNDS = 20
_CALIBRATION_SIGMAS = 4.4  # as the test takes them at 99.9%
_IDLE = 2e-3  # of the mean time: a setting with less is not worth switching to


@dataclass(frozen=True)
class Conditions:
    """What a design has to work with.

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
    """Settings that share a weight: in the lab, and with phases and pairing taken out."""

    lab: tuple[Setting, ...]
    aligned: tuple[Setting, ...]
    probability: float
    marginals: tuple[float, float]


def tailor(
    model: SourceModel, rank: int, mode_pairs: str, conditions: Conditions
) -> RatedPlan | None:
    """The fastest test of `rank` on the `star` or on `all` mode pairs; None if there is none."""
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
    plan, bets = _sturdy(plan, model.dimension, rates, conditions)
    clicks = rates * plan.seconds[:, None]
    sensitivity = ((bets * clicks).sum(axis=1) ** 2).sum()
    # The repairs that made it a proof may have cost some of the growth that the solver promised.
    growth = (clicks * np.log1p(-bets)).sum()
    growth = growth if conditions.tolerances.mode else min(solution.growth, growth)
    if growth <= 0:
        return None
    margin = -(bets * clicks).sum() / (abs(bets) * clicks).sum()
    return RatedPlan(plan, rank, mode_pairs, float(growth), float(sensitivity), float(margin))


def _sturdy(
    plan: TailoredPlan, dimension: int, rates: Array, conditions: Conditions
) -> tuple[TailoredPlan, Array]:
    """Fit the times to the padding that the test will add to them."""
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
    """The times with which these weights gain most evidence per second.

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
    table, modes = model.populations, range(model.dimension)
    on_a, on_b = table.sum(axis=1), table.sum(axis=0)
    rows = [
        _Row(
            (Setting.population(i, model.pairing[j]),),
            (Setting.population(i, j),),
            table[i, j],
            (on_a[i], on_b[j]),
        )
        for i in modes
        for j in modes
        if crossed or i == j
    ]
    for i, j in model.edges(mode_pairs):
        lab, aligned = tuple(model.fringe(i, j)), bright_and_dark((i, i, j, j), 0)
        both = (on_a[i] + on_a[j]) / 2, (on_b[i] + on_b[j]) / 2
        rows.append(_Row(lab[:2], aligned[:2], model.bright[i, j], both))
        rows.append(_Row(lab[2:], aligned[2:], model.dark[i, j], both))
    return rows


def _problem(dimension: int, rows: list[_Row], conditions: Conditions) -> DesignProblem:
    projectors, which = Projectors.from_settings([s for r in rows for s in r.aligned], dimension)
    sizes = np.array([len(row.aligned) for row in rows])
    owner = np.repeat(np.arange(len(rows)), sizes)
    single = SparseMap(projectors)
    operators = (sparse.csr_array((1 / sizes[owner], (owner, which))) @ single.matrix).real
    operators = sparse.csr_array(operators.multiply(abs(operators) > 1e-12))

    rates = np.array([[row.probability] for row in rows])
    response, doubt = conditions.readout.response, 0.0
    if known := conditions.readout.calibration:
        converted = rates[:, 0]
        on_a, on_b = np.array([row.marginals for row in rows]).T
        only_a, only_b = (
            on_a / known.conversion_b - converted,
            on_b / known.conversion_a - converted,
        )
        neither = response[0, 0] / conditions.inside - converted - only_a - only_b
        rates = (
            np.maximum(np.stack([converted, only_a, only_b, neither], axis=1), 1e-9) / response[1]
        )
        values, errors = np.reshape(known.numbers(), (2, 4))
        doubt = _CALIBRATION_SIGMAS * (errors / values).sum() + conditions.stale
    return DesignProblem(
        dimension, single.keys, operators, paired_pattern(np.arange(dimension)), rates, response,
        efficiency=conditions.tolerances.efficiency, crosstalk=conditions.tolerances.crosstalk,
        trace_doubt=doubt,
    )  # fmt: skip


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
    kept = [
        (setting, max(seconds, least) / len(row.lab), weights / len(row.lab))
        for row, seconds, weights in zip(rows, solution.seconds, solution.weights, strict=True)
        if seconds > least or (not ports and row.lab[0].is_population)
        for setting in row.lab
    ]
    settings, seconds, weights = zip(*kept, strict=True)
    plan = TailoredPlan(settings, np.array(seconds))
    states = (np.arange(d)[:, None] * d + model.pairing).ravel()
    certificate = solution.certificate.moved(states, np.repeat(np.exp(1j * model.phases), d))
    unit = plan.unit(readout)

    def repaired(weights: Array, rank: int, certificate: Certificate) -> Array:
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
    """Weights for as much of the certificate's marginals as the plan measures.

    Against rank j, the certificate times `j/k` needs only that share of its marginals.
    """
    sides = (positive_operator(part, d) for part in (certificate.side_a, certificate.side_b))
    table = marginals(*sides).at(np.arange(d * d) * (d * d + 1)).real.reshape(d, d)
    everywhere = min(weights[:, 1].sum(), table.min())
    relief = unit * everywhere
    relief[:, 0] += [table[s.m, s.p] - everywhere if s.is_population else 0 for s in plan.settings]
    return np.asarray(relief)


def joined(plan: TailoredPlan, extra: dict[Setting, float]) -> TailoredPlan:
    """The plan with more seconds on some settings. New ones carry no weight."""
    seconds = dict(zip(plan.settings, plan.seconds.tolist(), strict=True))
    for setting, more in extra.items():
        seconds[setting] = seconds.get(setting, 0.0) + more
    padding = ((0, len(seconds) - len(plan.settings)), (0, 0))
    design = plan.design and replace(
        plan.design,
        weights=np.pad(plan.design.weights, padding),
        product_weights=np.pad(plan.design.product_weights, padding),
    )
    return TailoredPlan(tuple(seconds), np.array(list(seconds.values())), design)
