"""The table of all combinations of each experiment with `vary`."""

from dstorm.analysis.outcomes import disclosures, outcomes
from dstorm.analysis.results import Results
from dstorm.analysis.stored_settings import varied_keys
from dstorm.analysis.tables import cells
from dstorm.analysis.tables.cells import INTERVAL_COLUMNS, Part, interval_record
from dstorm.analysis.tables.table import Cell, Section, Table


def varied_table(results: Results) -> Table | None:
    if not results.varied:
        return None
    before = ["varied", "experiment"]
    after = ["method", "metric", *INTERVAL_COLUMNS]
    # A key such as `seeds` must not take the place of a column.
    key_columns = {
        key: f"vary.{key}" if key in before + after else key
        for combinations in results.varied.values()
        for key in varied_keys(combinations)
    }
    caption = "The mean ± standard deviation over seeds in the window, for each combination."
    table = Table("Varied settings", caption, [*before, *key_columns.values(), *after])
    for base in results.varied:
        section, records = _combinations(results, base, key_columns)
        table.sections.append(section)
        table.records.extend(records)
    return table


def _combinations(results: Results, base: str, key_columns: dict[str, str]) -> Part:
    combinations = results.varied[base]
    experiments = results.experiments_named(list(combinations))
    shown = [metric for experiment in experiments for metric in experiment.summary_metrics]
    metrics = list(dict.fromkeys(shown))
    not_run = [name for name in combinations if name not in results.experiments]
    notes = [f"{name} was {results.why_not_run(name)}." for name in not_run]
    rows = []
    records = []
    for experiment in experiments:
        notes += [f"{experiment.name}: {note}" for note in disclosures(experiment)]
        settings = {key_columns[key]: value for key, value in combinations[experiment.name].items()}
        for method in outcomes(experiment).values():
            key = {
                "varied": base,
                "experiment": experiment.name,
                "method": method.label,
                **settings,
            }
            row = [Cell(method.display_name), *(Cell(str(value)) for value in settings.values())]
            for metric in metrics:
                estimate = method.sample(metric).estimate()
                row.append(cells.with_std(estimate, metric))
                records.append(key | {"metric": metric.column} | interval_record(estimate))
            rows.append(row)
    header = cells.header(["Method", *varied_keys(combinations)], metrics)
    return Part(Section(base, header, rows, notes), records)
