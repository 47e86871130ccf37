"""A benchmark's results as files and as a terminal table."""

import base64
import csv
import html
import io
import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.table import Table
from rich.text import Text

from kalmannet_ofdm.evaluation.plots import AXIS_LABELS, new_figure, plot_curves, save_figure
from kalmannet_ofdm.io.files import PathLike, output_folder, write_text

Cells = tuple[list[str], list[list[str]]]
_Column = tuple[str, str, Callable[[Any], str]]
_RATE = "{:.2e}".format
_COLUMNS: list[_Column] = [
    ("snr_db", "SNR dB", "{:g}".format),
    ("receiver", "receiver", str),
    ("frames", "frames", str),
    ("ber", "BER", _RATE),
    ("ber_high", "95 % below", _RATE),
    ("fer", "FER", "{:.3f}".format),
    ("coded_ber", "coded BER", _RATE),
    ("bler", "BLER", _RATE),
    ("nmse_db", "NMSE dB", "{:.1f}".format),
    ("gap_closed", "gap closed", lambda gap: f"{gap:.0%}" if gap > -1 else "< -100%"),
    ("frames_per_second", "frames/s", "{:.0f}".format),
]
_STYLE = """body{font:15px/1.5 system-ui,sans-serif;max-width:75em;margin:2em auto;padding:0 1em;color:#222}
table{border-collapse:collapse;margin:1em 0}
th,td{padding:.15em .7em;text-align:right;border-bottom:1px solid #ddd}
img{max-width:100%;width:35em}pre{background:#f5f5f5;padding:1em;overflow:auto}"""


def _cells(rows: Sequence[dict[str, Any]], columns: Sequence[_Column]) -> Cells:
    shown = [column for column in columns if any(column[0] in row for row in rows)]
    body = [["–" if row.get(key) is None else form(row[key]) for key, _, form in shown] for row in rows]
    return [title for _, title, _ in shown], body


def _summary_cells(results: dict[str, Any]) -> Cells:
    summaries = results["receivers"]
    columns: list[_Column] = [
        ("receiver", "receiver", str),
        ("parameters", "parameters", str),
        ("snr_at_target_db", f"SNR dB at BER {results['target_ber']:g}", "{:.2f}".format),
        ("gain_db", f"gain dB over {summaries[0]['gain_over']}", "{:+.2f}".format),
    ]
    return _cells(summaries, columns)


def print_tables(results: dict[str, Any]) -> None:
    console = Console()
    for titles, body in (_cells(results["rows"], _COLUMNS), _summary_cells(results)):
        table = Table(box=None, header_style="bold", pad_edge=False)
        for title in titles:
            table.add_column(Text(title), justify="left" if title == "receiver" else "right", overflow="fold")
        for row in body:
            table.add_row(*map(Text, row))
        # A narrow terminal wraps a line; squeezing the columns would break up the numbers.
        Console(width=max(console.width, 160)).print(table, "")


def write_report(results: dict[str, Any], out: PathLike) -> Path:
    """Write results.json, results.csv, a PNG for each figure and report.html; return the last."""
    folder, rows = output_folder(out), results["rows"]
    write_text(folder / "results.json", json.dumps(results, indent=1, allow_nan=False))
    write_text(folder / "results.csv", _csv([{"scenario": results["scenario"], **row} for row in rows]))
    images = []
    for key, label in AXIS_LABELS.items():
        path = folder / f"{key.removesuffix('_db')}.png"
        if key in rows[0]:
            figure, (axes,) = new_figure()
            plot_curves(axes, rows, key, results["scenario"])
            save_figure(figure, path)
            encoded = base64.b64encode(path.read_bytes()).decode()
            images.append(f'<img alt="{label}" src="data:image/png;base64,{encoded}">')
    write_text(folder / "report.html", _page(results, images))
    return folder / "report.html"


def _csv(rows: list[dict[str, Any]]) -> str:
    def as_text(value: Any) -> Any:
        # A spreadsheet would run such a cell as a formula.
        is_formula = isinstance(value, str) and (
            value.lstrip().startswith(tuple("=+-@")) or value.startswith(("\t", "\r"))
        )
        return f"'{value}" if is_formula else value

    buffer = io.StringIO()
    writer = csv.DictWriter(buffer, list(dict.fromkeys(key for row in rows for key in row)))
    writer.writeheader()
    writer.writerows({key: as_text(value) for key, value in row.items()} for row in rows)
    return buffer.getvalue()


def _html_table(cells: Cells) -> str:
    def line(tag: str, values: list[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(value)}</{tag}>" for value in values) + "</tr>\n"

    return f"<table>{line('th', cells[0])}{''.join(line('td', row) for row in cells[1])}</table>"


def _page(results: dict[str, Any], images: list[str]) -> str:
    name, settings = html.escape(results["scenario"]), results["settings"]
    columns = [
        *_COLUMNS[:1],
        ("ebn0_db", "Eb/N0 dB", "{:.1f}".format),
        *_COLUMNS[1:4],
        ("ber_low", "95 % above", _RATE),
        *_COLUMNS[4:],
    ]
    measured = (
        "<p>A recording's own noise and glitches count as part of the true channel.</p>"
        if settings["recordings"]["test"]
        else ""
    )
    details = json.dumps({key: results[key] for key in ("seed", "software", "settings")}, indent=1)
    return f"""<!doctype html>
<html lang="en"><meta charset="utf-8"><title>{name}: kalmannet_ofdm</title><style>{_STYLE}</style>
<h1>{name}</h1><p>{html.escape(settings["description"])}</p>{measured}
<p>{"".join(images)}</p>
{_html_table(_summary_cells(results))}
{_html_table(_cells(results["rows"], columns))}
<p>All receivers saw the same frames. Bands and bounds are 95 % intervals with the frame as the unit.
Gap closed is the share of the BER between the better of em and ep, and perfect, that a receiver removes.
Eb/N0 is charged for code rate, pilots and prefix. genie and perfect are oracles.</p>
<details><summary>Settings</summary><pre>{html.escape(details)}</pre></details></html>
"""
