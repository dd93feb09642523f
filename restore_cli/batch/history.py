"""Write convergence histories as CSV and as a plot."""

import csv
import io
from pathlib import Path

from restore_cli.evaluation.reports import csv_cell
from restore_cli.files import atomic
from restore_cli.methods.loop import Row

Histories = dict[str, list[Row]]
"""The history of each input, by the input's name."""


def _columns(histories: Histories) -> list[str]:
    found = (key for rows in histories.values() for row in rows for key in row)
    return list(dict.fromkeys(["iteration", "seconds", "change", *found]))


def write_csv(path: Path, histories: Histories) -> None:
    """Write one row for each iteration. The count restarts with each plane or channel."""
    text = io.StringIO()
    writer = csv.DictWriter(text, [*_columns(histories), "input"], lineterminator="\n")
    writer.writeheader()
    for name, rows in histories.items():
        writer.writerows({**row, "input": csv_cell(name)} for row in rows)
    atomic.write_text(path, text.getvalue())


def write_plot(path: Path, histories: Histories) -> None:
    """Plot each recorded quantity against the iteration, in a panel of its own."""
    from matplotlib.figure import Figure

    quantities = _columns(histories)[1:]
    across = min(3, len(quantities))
    down = -(-len(quantities) // across)
    figure = Figure((4 * across, 3 * down), layout="constrained")
    for index, quantity in enumerate(quantities, 1):
        axes, values = figure.add_subplot(down, across, index), list[float]()
        for name, rows in histories.items():
            series = [row[quantity] for row in rows]
            label = Path(name).name.replace("$", r"\$")
            axes.plot([row["iteration"] for row in rows], series, ".-", markersize=3, label=label)
            values += series
        title = {"mse": "MSE against the reference", "change": "‖Δx‖² / ‖x‖²"}
        axes.set(title=title.get(quantity, quantity), xlabel="iteration")
        if values and 0 < 30 * min(values) < max(values) and quantity != "seconds":
            axes.set_yscale("log")
        if index == 1 and 1 < len(histories) <= 10:
            axes.legend(fontsize="small")
    with atomic.writing(path) as stream:
        figure.savefig(stream, format=path.suffix[1:].lower(), dpi=100)
