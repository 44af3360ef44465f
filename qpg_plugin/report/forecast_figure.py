"""The plot of a forecast."""

from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from qpg_plugin.report.canvas import STYLE, marked, new_figure, plain
from qpg_plugin.simulation.forecasting import Forecast


@rc_context(STYLE)
def draw_forecast(forecast: Forecast) -> Figure:
    """The bound and the lab time of each witness, against the varied key if there is one."""
    figure = new_figure(2.6, columns=2)
    bounds, times = figure.subplots(1, 2)
    key = forecast.predictions[0].key
    for name in dict.fromkeys(p.witness for p in forecast.predictions):
        own = [p for p in forecast.predictions if p.witness == name]
        x = [
            p.value if type(p.value) in (int, float) else plain(str(p.value) if key else name)
            for p in own
        ]
        bounds.plot(x, [p.schmidt_number for p in own], "o-", alpha=0.7, label=plain(name))
        spread = [[p.lab_s - p.lab_s_low for p in own], [p.lab_s_high - p.lab_s for p in own]]
        times.errorbar(x, [p.lab_s for p in own], spread, fmt="o-", capsize=3)
    bounds.set(xlabel=key, ylabel="Certified Schmidt number", ylim=(0.5, forecast.dimension + 0.5))
    bounds.yaxis.set_major_locator(MaxNLocator(integer=True))
    bounds.legend(frameon=False)
    times.set(xlabel=key, ylabel="Lab time (s), median and quartiles")
    spans = [p.lab_s for p in forecast.predictions if p.lab_s > 0]
    if spans and max(spans) > 20 * min(spans):
        times.set_yscale("log")
    else:
        times.set_ylim(bottom=0)
    return marked(figure, simulated=True)
