"""A results folder for a user's own analysis: tidy DataFrames, and figures to restyle."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from dstorm.analysis.candidates import candidates_of
from dstorm.analysis.draw import all_tables, names_in
from dstorm.analysis.outcomes import outcomes
from dstorm.analysis.report_options import FigureOptions
from dstorm.analysis.results import read_results
from dstorm.base.errors import DstormError, SettingsError, suggest
from dstorm.base.io.files import slug
from dstorm.base.quantities import METRICS

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class StudyResults:
    """Each frame has the columns `experiment` and `method`, and one for each key of `vary`."""

    def __init__(self, folder: Path) -> None:
        self._results, self._names = read_results(folder), names_in(folder)

    @property
    def curves(self) -> pd.DataFrame:
        """A row for each record of each run. `kept` is false for runs that the tables leave out."""
        frames = [
            pd.DataFrame(
                {"experiment": name, "method": label, "seed": run.seed, **run.columns}
                | {"kept": any(run is one for one in method.kept)}
            ).astype({"iteration": int})
            for name, experiment in self._results.experiments.items()
            for label, method in outcomes(experiment).items()
            for run in method.runs
        ]
        return self._with_settings(
            pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()
        )

    @property
    def runs(self) -> pd.DataFrame:
        """A row for each kept run, with its means in the window: what the tables average."""
        rows: dict[tuple[str, str, int], dict[str, Any]] = {}
        for name, experiment in self._results.experiments.items():
            for label, method in outcomes(experiment).items():
                for column, metric in (METRICS | experiment.added).items():
                    for seed, value in method.sample(metric).by_seed.items():
                        key = {"experiment": name, "method": label, "seed": seed}
                        rows.setdefault((name, label, seed), key)[column] = value
        return self._with_settings(pd.DataFrame(list(rows.values())))

    @property
    def tuning(self) -> pd.DataFrame:
        """A row for each candidate, with its scores and a column for each tuned parameter."""
        rows = [
            {"experiment": name} | one.values | one.row
            for name, experiment in self._results.experiments.items()
            for candidates in candidates_of(experiment).values()
            for one in candidates
        ]
        return self._with_settings(pd.DataFrame(rows))

    def table(self, name: str = "summary") -> pd.DataFrame:
        """What tables/NAME.csv holds."""
        tables = all_tables(self._results)
        if name not in tables:
            raise DstormError(f"there is no table '{name}'; {suggest(name, tables)}")
        return self._with_settings(pd.DataFrame(tables[name].records, columns=tables[name].columns))

    def figure(self, name: str | None = None, **options: Any) -> "Figure":
        """The figure of that name in figures/; or a new one, by the keys of `report.figures`."""
        from dstorm.analysis.figures import canvas, gallery
        from dstorm.analysis.figures.plot_chosen import chosen_figure

        results = self._results
        with canvas.house_style(self._names):
            if name is None or name in results.options.figures:
                return chosen_figure(results, self._options(name, options))
            if options:
                raise DstormError("options go with a figure of `report.figures`, or with no name")
            seen = []
            for file, figure in gallery.all_figures(results):
                if file == slug(name):
                    return figure
                seen.append(file)
        raise DstormError(f"there is no figure '{name}'; {suggest(name, seen)}")

    def _options(self, name: str | None, changes: dict[str, Any]) -> FigureOptions:
        results = self._results
        given = (dict(results.options.figures[name]) if name else {}) | changes
        options = FigureOptions.parse(given)
        if options.experiments:
            names = [
                one for name in options.experiments for one in results.varied.get(name, [name])
            ]
            options = options.model_copy(update={"experiments": names})
        if faults := options.faults(results.settings, results.varied):
            raise SettingsError(faults)
        return options

    def _with_settings(self, frame: pd.DataFrame) -> pd.DataFrame:
        at = {name: one for family in self._results.varied.values() for name, one in family.items()}
        for key in dict.fromkeys(key for one in at.values() for key in one):
            if "experiment" in frame and key not in frame:
                frame[key] = [at.get(name, {}).get(key) for name in frame["experiment"]]
        return frame


def load_results(folder: str | Path) -> StudyResults:
    """Open a folder such as results/paper. It needs no data, and never trains."""
    return StudyResults(Path(folder))
