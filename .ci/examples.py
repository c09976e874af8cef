"""Run the notebooks, the case studies, and the Python code in the README and docs.

With ``--write``, the notebooks are saved with their new outputs.
"""

import contextlib
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat

ROOT = Path(__file__).resolve().parent.parent
DATA = Path(os.environ.get("BAYESMIXED_DATA", "data")).resolve()


def run_notebook(path):
    notebook = nbformat.read(path, as_version=4)
    nbclient.NotebookClient(notebook, timeout=900, record_timing=False).execute()
    if "--write" in sys.argv:
        for cell in notebook.cells:
            for output in cell.get("outputs", []):
                if output.get("name") == "stderr":  # warnings start with a local path
                    output.text = re.sub(r"(?m)^\S*/\S+\.py:\d+: ", "", output.text)
        nbformat.write(notebook, path)


def run_python(*arguments):
    subprocess.run([sys.executable, *arguments], check=True, env=os.environ | {"MPLBACKEND": "Agg"})


with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]:
        if code := re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
            print(f"== {page.name}", flush=True)
            run_python("-c", "\n".join(code))
    for name in (
        "growth",
        "patents",
        "arthritis",
        "cd4",
        "weather",
        "auctions",
        "respiratory",
        "knee",
    ):
        script, table = ROOT / "models" / f"{name}.py", DATA / f"{name}.csv"
        if f"{name}.csv" in script.read_text() and not table.exists():
            print(
                f"== {script.name} skipped: there is no {table.name} in $BAYESMIXED_DATA",
                flush=True,
            )
            continue
        print(f"== {script.name}", flush=True)
        run_python(script, *[table] * table.exists())
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        print(f"== {path.name}", flush=True)
        run_notebook(path)
