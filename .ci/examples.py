"""Run the Python code in the README and the manual, the case studies, and the notebooks.

Name some files to run only those. With ``--write``, their outputs are renewed: a notebook's cells,
the block of text that follows a page's block of code, and the figures that a page saves and shows.
"""

import contextlib
import io
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import nbclient
import nbformat
from matplotlib import pyplot

ROOT = Path(__file__).resolve().parent.parent
SOURCES = Path(os.environ.get("BAYESMIXED_SOURCES", "sources")).resolve()
WRITES = "--write" in sys.argv
PROGRESS = re.compile(r"\x1b\[|^bayesmixed is compiling")
CODE_AND_OUTPUT = re.compile(r"(```python\n(.*?)```\n)(\n```text\n.*?```\n)?", re.DOTALL)


def run_page(path):
    """Its blocks share their names, as the cells of a notebook do."""
    names = {"__name__": "__main__"}

    def run_block(match):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(match[2], path.name, "exec"), names)
        pyplot.close("all")
        output = re.sub(r" +\n", "\n", printed.getvalue())
        print(output, end="")
        return match[1] + (f"\n```text\n{output}```\n" if match[3] else "")

    text = CODE_AND_OUTPUT.sub(run_block, path.read_text())
    if WRITES:
        path.write_text(text)
        for shown in re.findall(r"!\[.*?\]\((.*?)\)", text):
            if Path(Path(shown).name).exists():
                shutil.move(Path(shown).name, path.parent / shown)


def run_case_study(path):
    """A public file is never downloaded here: it must lie in $BAYESMIXED_SOURCES."""
    wanted = re.search(r"Without one, (\S+) is downloaded", path.read_text())
    if wanted and not (SOURCES / wanted[1]).exists():
        print(f"Skipped: there is no {wanted[1]} in $BAYESMIXED_SOURCES")
        return
    command = [sys.executable, path, *([SOURCES / wanted[1]] if wanted else [])]
    subprocess.run(command, check=True, env=os.environ | {"MPLBACKEND": "Agg"})


def run_notebook(path):
    notebook = nbformat.read(path, as_version=4)
    nbclient.NotebookClient(notebook, timeout=900, record_timing=False).execute()
    if WRITES:
        for cell in notebook.cells:
            outputs = cell.get("outputs", [])
            outputs[:] = [own for own in outputs if not PROGRESS.search(own.get("text", ""))]
            for output in outputs:
                if output.get("name") == "stderr":  # warnings start with a local path
                    output.text = re.sub(r"(?m)^\S*/\S+\.py:\d+: ", "", output.text)
        nbformat.write(notebook, path)


def all_examples():
    pages = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    yield from (page for page in pages if "```python" in page.read_text())
    yield from (own for own in sorted(ROOT.glob("models/*.py")) if "Usage:" in own.read_text())
    yield from sorted(ROOT.glob("notebooks/*.ipynb"))


if __name__ == "__main__":
    pyplot.switch_backend("Agg")
    runners = {".md": run_page, ".py": run_case_study, ".ipynb": run_notebook}
    named = [Path(own).resolve() for own in sys.argv[1:] if own != "--write"]
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for path in named or all_examples():
            began = time.monotonic()
            print(f"== {path.relative_to(ROOT)}", flush=True)
            runners[path.suffix](path)
            print(f"({time.monotonic() - began:.0f} s)", flush=True)
