"""Rows of results as a table: in a terminal, in HTML and as CSV."""

import csv
import html
import io
from collections.abc import Callable, Sequence
from typing import Any

from rich.console import Console
from rich.table import Table
from rich.text import Text

Cells = tuple[list[str], list[list[str]]]
Column = tuple[str, str, Callable[[dict[str, Any]], str]]  # the key that it needs, its title, its text
STYLE = """body{font:15px/1.5 system-ui,sans-serif;max-width:75em;margin:2em auto;padding:0 1em;color:#222}
div{overflow-x:auto}table{border-collapse:collapse;margin:1em 0;font-size:13px}
th,td{padding:.15em .6em;text-align:right;border-bottom:1px solid #ddd}td{white-space:nowrap}
img{max-width:100%;width:35em}pre{background:#f5f5f5;padding:1em;overflow:auto}"""


def number(key: str, title: str, form: str = "") -> Column:
    return key, title, lambda row: "–" if row.get(key) is None else format(row[key], form)


def rate(key: str, title: str) -> list[Column]:
    """An error rate and its interval."""

    def interval(row: dict[str, Any]) -> str:
        low, high = row[f"{key}_low"], row[f"{key}_high"]
        return f"{format(low, '.2e') if low else 0} to {high:.2e}"

    return [
        (key, title, lambda row: f"{row[key]:.2e}" if row[key] else "0"),
        (key, "95 % interval", interval),
    ]


def cells(rows: Sequence[dict[str, Any]], columns: Sequence[Column]) -> Cells:
    shown = [column for column in columns if any(column[0] in row for row in rows)]
    return [title for _, title, _ in shown], [[text(row) for _, _, text in shown] for row in rows]


def as_csv(rows: list[dict[str, Any]]) -> str:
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


def as_html(table: Cells) -> str:
    def line(tag: str, values: list[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(value)}</{tag}>" for value in values) + "</tr>\n"

    return f"<div><table>{line('th', table[0])}{''.join(line('td', row) for row in table[1])}</table></div>"


def print_table(content: Cells, remarks: Sequence[str] = ()) -> None:
    table = Table(box=None, header_style="bold", pad_edge=False)
    for title in content[0]:
        justify: Any = "left" if title == "receiver" else "right"
        table.add_column(Text(title.replace(" at ", "\nat ")), justify=justify, overflow="fold")
    for row in content[1]:
        table.add_row(*map(Text, row))
    # A narrow terminal wraps a line; squeezing the columns would break up the numbers.
    Console(width=max(Console().width, 240)).print(table, *map(Text, remarks), Text(), sep="\n")
