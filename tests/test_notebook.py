import json
import runpy
import shlex
from pathlib import Path

import pytest

DOCS = Path(__file__).parents[1] / "docs"
NOTEBOOK = json.loads((DOCS / "own-signal.ipynb").read_text(encoding="utf-8"))


def test_the_notebook_is_the_guide():
    made = runpy.run_path(str(DOCS / "notebook.py"))["notebook"](DOCS / "own-signal.md")
    assert made == NOTEBOOK, "run python docs/notebook.py"


@pytest.mark.filterwarnings("ignore:no step scored better", "ignore:.*torch.jit")
@pytest.mark.filterwarnings("error::UserWarning:kalmannet_ofdm.cli")
def test_the_notebook_runs(cli):
    scope, printed = {}, ""
    for source in (cell["source"] for cell in NOTEBOOK["cells"] if cell["cell_type"] == "code"):
        if source.startswith("!kalmannet-ofdm"):
            printed += "".join(cli(*shlex.split(line)[1:]) for line in source.splitlines())
        else:
            exec(source, scope)
    assert "Wrote 19 frames to result.npz" in printed
