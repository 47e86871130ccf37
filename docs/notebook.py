"""Rewrites own-signal.ipynb from own-signal.md: `python docs/notebook.py`."""

import json
import re
from pathlib import Path

GUIDE = Path(__file__).with_name("own-signal.md")


def notebook(page):
    """Prose becomes Markdown cells, and `python` and `sh` blocks become code cells."""
    parts = re.split(r"^```(python|sh)\n(.*?)^```$", page.read_text(encoding="utf-8"), flags=re.S | re.M)
    cells = []
    for prose, language, code in zip(parts[::3], [*parts[1::3], None], [*parts[2::3], ""]):
        if prose.strip():
            cells.append({"cell_type": "markdown", "source": prose.strip()})
        if language:
            source = re.sub(r"^", "!", code.strip(), flags=re.M) if language == "sh" else code.strip()
            cells.append({"cell_type": "code", "execution_count": None, "outputs": [], "source": source})
    return {
        "cells": [{"id": f"cell-{index}", "metadata": {}, **cell} for index, cell in enumerate(cells)],
        "metadata": {"kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"}},
        "nbformat": 4,
        "nbformat_minor": 5,
    }


if __name__ == "__main__":
    text = json.dumps(notebook(GUIDE), indent=1, ensure_ascii=False)
    GUIDE.with_suffix(".ipynb").write_text(f"{text}\n", encoding="utf-8")
