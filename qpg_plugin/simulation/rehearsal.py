"""Whole runs in memory, for forecasts and studies: the same planning, with no wire and no file."""

from qpg_plugin.physics.states import State
from qpg_plugin.planning.request import Request, strategy_for
from qpg_plugin.records.runs import Run
from qpg_plugin.simulation.apparatus import Apparatus
from qpg_plugin.simulation.simulator import Simulator


def rehearse(request: Request, apparatus: Apparatus, state: State | None = None) -> Run:
    """The run that `qpg run` would record with the request's seed, always on a virtual clock."""
    simulator = Simulator(
        apparatus.with_value("timing.real_time", False), seed=request.seed, state=state
    )
    simulator.configure(request.dimension)
    run = request.begin(simulator.profile())
    strategy = strategy_for(run)
    while plan := strategy.next_plan(run):
        run.begin_sweep(plan)
        for row, seconds in run.pending():
            simulator.select(plan.settings[row].a, plan.settings[row].b)
            reading = simulator.count(seconds)
            run.windows.append(run.window_of(row, reading, simulator.clock(), 0.0))
    run.status, run.outcome = "finished", strategy.outcome
    return run
