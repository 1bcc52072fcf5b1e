"""All combinations of an experiment with `vary`, in one table."""

from dstorm.analysis.outcomes import disclosures, outcomes
from dstorm.analysis.results import Results
from dstorm.analysis.tables import cells
from dstorm.analysis.tables.cells import INTERVAL_COLUMNS, interval_record
from dstorm.analysis.tables.table import Cell, Section, Table


def varied_table(results: Results) -> Table | None:
    keys = [key for family in results.varied.values() for key in next(iter(family.values()))]
    columns = ["varied", "experiment", "method", "metric", *INTERVAL_COLUMNS]
    # A key such as `seeds` must not take the place of a column.
    headings = {key: f"vary.{key}" if key in columns else key for key in keys}
    caption = "The mean ± standard deviation over seeds in the window, for each combination."
    table = Table("Varied settings", caption, [*columns[:2], *headings.values(), *columns[2:]])
    for base, family in results.varied.items():
        ran = {name: results.experiments[name] for name in family if name in results.experiments}
        metrics = list(dict.fromkeys(metric for one in ran.values() for metric in one.headline))
        notes = [f"{name} was {results.why_not_run(name)}." for name in family if name not in ran]
        rows = []
        for name, experiment in ran.items():
            notes += [f"{name}: {note}" for note in disclosures(experiment)]
            at = {headings[key]: value for key, value in family[name].items()}
            for method in outcomes(experiment).values():
                found = {metric: method.sample(metric).estimate() for metric in metrics}
                values = [cells.with_std(one, metric) for metric, one in found.items()]
                rows.append([Cell(method.shown), *(Cell(str(one)) for one in at.values()), *values])
                names = {"varied": base, "experiment": name, "method": method.label, **at}
                table.records.extend(
                    names | {"metric": metric.column} | interval_record(one)
                    for metric, one in found.items()
                )
        header = ["Method", *next(iter(family.values())), *(metric.title for metric in metrics)]
        table.sections.append(Section(base, header, rows, notes))
    return table if table.sections else None
