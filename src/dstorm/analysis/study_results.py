"""`dstorm.load_results`: a results folder as tidy DataFrames, and as figures to restyle."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from dstorm.analysis.candidates import candidates_of
from dstorm.analysis.draw import all_tables, label_text
from dstorm.analysis.outcomes import outcomes
from dstorm.analysis.report_options import FigureOptions
from dstorm.analysis.results import read_results
from dstorm.analysis.stored_settings import varied_values
from dstorm.base.errors import DstormError, SettingsError, suggest
from dstorm.base.io.files import slug

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def load_results(folder: str | Path) -> "StudyResults":
    """Open the results of a study. This needs no data, and never trains.

    Args:
        folder: The folder of one study, which holds its study.json.

    Returns:
        An object with the DataFrames `curves`, `runs` and `tuning`, and the methods `table` and
        `figure`.

    Example:
        >>> results = dstorm.load_results("results/paper")
        >>> list(results.table("summary").columns[:4])
        ['experiment', 'method', 'seeds', 'train_loss']
    """
    return StudyResults(Path(folder))


class StudyResults:
    """The results of a study, as `load_results` returns them.

    Each DataFrame has the columns `experiment` and `method`, and one for each key of `vary`.
    """

    def __init__(self, folder: Path) -> None:
        self._results = read_results(folder)
        self._label_text = label_text(folder)

    @property
    def curves(self) -> pd.DataFrame:
        """A row for each record of each run, with its `seed`, its metrics and its costs.

        `kept` is false for the runs that the tables leave out.

        Example:
            >>> curves = dstorm.load_results("results/paper").curves
            >>> curves.loc[0, ["seed", "iteration", "kept"]].to_dict()
            {'seed': 0, 'iteration': 0, 'kept': True}
        """
        frames = []
        for name, experiment in self._results.experiments.items():
            for label, method in outcomes(experiment).items():
                kept_seeds = {run.seed for run in method.kept}
                for run in method.runs:
                    key = {"experiment": name, "method": label, "seed": run.seed}
                    frame = pd.DataFrame({**key, **run.columns, "kept": run.seed in kept_seeds})
                    frames.append(frame.astype({"iteration": int}))
        curves = pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()
        return self._with_varied_keys(curves)

    @property
    def runs(self) -> pd.DataFrame:
        """A row for each kept run, with its means in the window: what the tables average.

        Example:
            >>> runs = dstorm.load_results("results/paper").runs
            >>> list(runs.columns[:4])
            ['experiment', 'method', 'seed', 'train_loss']
        """
        rows: dict[tuple[str, str, int], dict[str, Any]] = {}
        for name, experiment in self._results.experiments.items():
            for label, method in outcomes(experiment).items():
                for column, metric in experiment.metrics.items():
                    for seed, value in method.sample(metric).by_seed.items():
                        key = {"experiment": name, "method": label, "seed": seed}
                        row = rows.setdefault((name, label, seed), key)
                        row[column] = value
        return self._with_varied_keys(pd.DataFrame(list(rows.values())))

    @property
    def tuning(self) -> pd.DataFrame:
        """A row for each tuning candidate, with its scores and each tuned parameter's value.

        Example:
            >>> tuning = dstorm.load_results("results/theory").tuning
            >>> {"step", "stationarity", "chosen"} <= set(tuning.columns)
            True
        """
        rows = [
            {"experiment": name} | candidate.values | candidate.row
            for name, experiment in self._results.experiments.items()
            for grid in candidates_of(experiment).values()
            for candidate in grid
        ]
        return self._with_varied_keys(pd.DataFrame(rows))

    def table(self, name: str = "summary") -> pd.DataFrame:
        """One of the study's tables, with the rows and columns of its CSV file.

        Args:
            name: The name of its files in tables/, such as "intervals" or "targets".

        Example:
            >>> intervals = dstorm.load_results("results/paper").table("intervals")
            >>> list(intervals.columns[2:])
            ['metric', 'seeds', 'mean', 'std', 'low', 'high', 'note']
        """
        tables = all_tables(self._results)
        if name not in tables:
            raise DstormError(f"there is no table '{name}'; {suggest(name, tables)}")
        table = tables[name]
        return self._with_varied_keys(pd.DataFrame(table.records, columns=table.columns))

    def figure(self, name: str | None = None, **options: Any) -> "Figure":
        """Draw one of the study's figures, or a new one, as a matplotlib figure.

        Args:
            name: The name of its files in figures/. Leave it out for a new figure.
            options: The keys of an entry in `report.figures`, such as `x`, `y` and `width`. They
                describe a new figure, or change the entry that `name` names.

        Example:
            >>> results = dstorm.load_results("results/paper")
            >>> figure = results.figure(x="passes", y="train_loss", width="column")
            >>> figure.axes[0].get_xlabel()
            'Passes'
        """
        from dstorm.analysis.figures import canvas, gallery
        from dstorm.analysis.figures.plot_custom import custom_figure

        with canvas.house_style(self._label_text):
            if name is None or name in self._results.options.figures:
                return custom_figure(self._results, self._figure_options(name, options))
            if options:
                raise DstormError("options go with a figure of `report.figures`, or with no name")
            names = []
            for drawing in gallery.all_figures(self._results):
                if drawing.name == slug(name):
                    return drawing.figure
                names.append(drawing.name)
        raise DstormError(f"there is no figure '{name}'; {suggest(name, names)}")

    def _figure_options(self, name: str | None, changes: dict[str, Any]) -> FigureOptions:
        results = self._results
        entry = dict(results.options.figures[name]) if name else {}
        options = FigureOptions.parse(entry | changes)
        if options.experiments:
            names: list[str] = []
            for experiment in options.experiments:  # a varied one stands for all its combinations
                names += results.varied.get(experiment, [experiment])
            options = options.model_copy(update={"experiments": names})
        if faults := options.faults(results.settings, results.varied):
            raise SettingsError(faults)
        return options

    def _with_varied_keys(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The frame with a column for each key of `vary`, unless it has one of that name."""
        values = varied_values(self._results.varied)
        for key in dict.fromkeys(key for name in values for key in values[name]):
            if "experiment" in frame and key not in frame:
                frame[key] = [values.get(name, {}).get(key) for name in frame["experiment"]]
        return frame
