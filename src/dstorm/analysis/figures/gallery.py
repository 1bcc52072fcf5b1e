"""Every figure of a study, by the name of its files."""

from collections.abc import Iterator

from matplotlib.figure import Figure

from dstorm.analysis.figures.plot_chosen import chosen_figure
from dstorm.analysis.figures.plot_curves import curve_figures
from dstorm.analysis.figures.plot_setup import graphs_figure, partitions_figure, rounds_figure
from dstorm.analysis.figures.plot_sweeps import sweep_figure
from dstorm.analysis.figures.plot_tuning import fronts_figure, steps_figure
from dstorm.analysis.figures.style import method_styles
from dstorm.analysis.mean_curves import featured
from dstorm.analysis.report_options import FigureOptions
from dstorm.analysis.results import Results
from dstorm.analysis.sweeps import measure_sweeps
from dstorm.base.io.files import slug

Named = Iterator[tuple[str, Figure]]
SCREEN_INCHES = 11


def key_figures(results: Results) -> Named:
    """The user's own, and each varied experiment against its first key."""
    for name, options in results.options.figures.items():
        yield slug(name), chosen_figure(results, options)
    for base, family in results.varied.items():
        key = next(iter(next(iter(family.values()))))
        options = FigureOptions(x=key, experiments=list(family), width=SCREEN_INCHES, height=2.3)
        yield f"vary_{slug(base)}", chosen_figure(results, options)


def pictures(results: Results) -> Named:
    """Those that the report shows as they are."""
    yield from key_figures(results)
    styles = method_styles(results)
    if results.experiments:
        yield "graphs", graphs_figure(results)
        if figure := rounds_figure(results):
            yield "rounds", figure
        yield "partitions", partitions_figure(results)
    for sweep in measure_sweeps(results):
        yield f"sweep_{slug(sweep.title)}", sweep_figure(sweep, styles)
    for experiment in featured(results):
        if figure := steps_figure(experiment):
            yield f"tuning_{slug(experiment.name)}", figure
        if figure := fronts_figure(experiment, styles):
            yield f"fronts_{slug(experiment.name)}", figure


def all_figures(results: Results) -> Named:
    yield from curve_figures(results)
    yield from pictures(results)


def opening_curves(results: Results) -> Figure | None:
    """For the top of a report that has no other figure to put there."""
    if results.options.figures or results.varied or results.options.sweeps:
        return None
    for experiment in featured(results):
        budget = experiment.record.settings.get("budget") or {}
        x = next((cost for cost, amount in budget.items() if amount), "iterations")
        options = FigureOptions(x=x, experiments=[experiment.name], width=SCREEN_INCHES, height=2.3)
        return chosen_figure(results, options)
    return None
