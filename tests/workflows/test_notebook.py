"""docs/arrays.ipynb runs in a kernel of its own, and shows what it says."""

import re
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from subprocesses import SURVIVE

NOTEBOOK = Path(__file__).parents[2] / "docs/arrays.ipynb"


def test_it_goes_from_arrays_to_a_plotted_interval(tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    for name, value in SURVIVE["QUICK_COMPILING"].items():
        monkeypatch.setenv(name, value)
    notebook = NotebookClient(
        nbformat.read(NOTEBOOK, 4), resources={"metadata": {"path": tmp_path}}
    ).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    text = "".join(output.get("text", "") for output in outputs)
    ours, given, held = map(float, re.search(r"Error (\S+), .* (\S+)\n.* holds (\S+)%", text).groups())
    assert "Source: 1-channel float32" in text and "expected to miss at most 10%" in text
    assert ours < given / 2 and 88 < held < 99
    assert any("image/png" in output.get("data", {}) for output in outputs)
