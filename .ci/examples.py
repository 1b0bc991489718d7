"""Run every code block of the README and the manual, and every notebook.

With --update, the notebooks are saved with their new outputs.
"""

import os
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient

ROOT = Path(__file__).resolve().parents[1]


def run_page(page: Path, folder: str) -> None:
    """Load a page's studies, then run its Python as one program, then its shell blocks."""
    blocks = re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text(), re.MULTILINE | re.DOTALL)
    code = {"python": "", "sh": "", "toml": "", "text": ""}
    for number, (kind, block) in enumerate(blocks):
        if kind == "toml":
            Path(folder, f"{number}.toml").write_text(block)
            code["toml"] += f"import curvedesign_jax as cd; cd.load('{number}.toml')\n"
        # .ci/run itself runs the commands that install.
        elif not block.startswith("python3 -m venv"):
            code[kind] += block
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    for command in (
        [sys.executable, "-c", code["toml"] + code["python"]],
        ["bash", "-ec", code["sh"]],
    ):
        subprocess.run(command, cwd=folder, env=environment, stdout=subprocess.DEVNULL, check=True)


def run_notebook(file: Path, folder: str) -> None:
    """Execute a notebook, whose outputs must name no local path."""
    notebook = nbformat.read(file, as_version=4)
    NotebookClient(notebook, timeout=900, record_timing=False).execute(
        cwd=folder, env=os.environ | {"MPLBACKEND": "inline"}
    )
    if any(path in nbformat.writes(notebook) for path in (folder, f"{ROOT}/", f"{sys.prefix}/")):
        raise SystemExit(f"{file.name} shows a local path.")
    if "--update" in sys.argv:
        nbformat.write(notebook, file)


def run(file: Path) -> None:
    """Run a page or a notebook in an empty folder."""
    with tempfile.TemporaryDirectory() as folder:
        (run_page if file.suffix == ".md" else run_notebook)(file, folder)
    print(f"ran {file.relative_to(ROOT)}", flush=True)


if __name__ == "__main__":
    chosen = [Path(name).resolve() for name in sys.argv[1:] if name != "--update"]
    everything = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("notebooks/*.ipynb")]
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(run, chosen or everything))
