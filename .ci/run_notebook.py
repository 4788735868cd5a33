"""Execute a notebook, and fail on an error, a warning or a local path in its output.

Usage: python .ci/run_notebook.py NOTEBOOK [--save]

Unless its outputs are to be saved, the paper's studies run with few replicates.
"""

import re
import sys
import tempfile
import time

import nbformat
from nbclient import NotebookClient
from traitlets.config import Config

LOCAL_PATH = re.compile(r"(?<![\w.:<])/(?:home|Users|root|tmp|usr|opt|var|work)/|[A-Z]:\\")
FEW_REPLICATES = """
import jspca
_run = jspca.studies.run
jspca.studies.run = lambda name, **options: _run(name, **options, replicates=10)
"""


def check(notebook: nbformat.NotebookNode, name: str) -> None:
    """Require every code cell to have run, cleanly."""
    for cell in notebook.cells:
        if cell.cell_type == "code" and cell.execution_count is None:
            sys.exit(f"{name} is committed without its outputs; run this with --save")
        for output in cell.get("outputs", []):
            text = output.get("text", "") + output.get("data", {}).get("text/plain", "")
            if output.get("name") == "stderr" or LOCAL_PATH.search(text):
                sys.exit(f"{name} shows a warning or a local path:\n{text}")


if __name__ == "__main__":
    name, save, start = sys.argv[1], "--save" in sys.argv[2:], time.monotonic()
    notebook = nbformat.read(name, as_version=4)
    if not save:
        check(notebook, name)
        if any("studies.run" in cell.source for cell in notebook.cells):
            notebook.cells.insert(0, nbformat.v4.new_code_cell(FEW_REPLICATES))
    with tempfile.TemporaryDirectory() as folder:
        sockets = Config({"KernelManager": {"transport": "ipc", "ip": f"{folder}/kernel"}})
        client = NotebookClient(notebook, timeout=600, record_timing=False, config=sockets)
        client.execute(cwd=folder)
    check(notebook, name)
    if save:
        nbformat.write(notebook, name)
    print(f"{name} ran in {time.monotonic() - start:.0f} s")
