"""Run the notebooks, and fail if a cell raises an error or writes to stderr."""

import argparse
import os
import shutil
import sys
import tempfile
from pathlib import Path

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError

FOLDER = Path(__file__).resolve().parent
SECONDS_PER_CELL = 300
METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python"},
}


def execute(notebook: nbformat.NotebookNode) -> None:
    """Replace the outputs of a notebook by those of a fresh kernel in a scratch folder, beside the example data."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        shutil.copytree(FOLDER.parent / "docs" / "data", Path(folder, "docs", "data"))
        (place := Path(folder, "notebooks")).mkdir()
        manager = AsyncKernelManager(
            kernel_name="python3",
            # With no folder of kernels to search, "python3" can only be the ipykernel of this interpreter.
            kernel_spec_manager=KernelSpecManager(kernel_dirs=[]),
            connection_file=str(Path(folder, "kernel.json")),
            transport="tcp" if sys.platform == "win32" else "ipc",
        )
        # An inherited backend would keep plots out of the outputs, and the user's IPython profile could change them.
        environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
        client = NotebookClient(notebook, manager, timeout=SECONDS_PER_CELL, record_timing=False, coalesce_streams=True)
        client.execute(cwd=str(place), env=environment | {"IPYTHONDIR": folder}, cleanup_kc=True)


def problems(notebook: nbformat.NotebookNode) -> list[str]:
    """Execute a notebook, and list what went wrong."""
    try:
        execute(notebook)
    except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
        return [str(error)]
    return [
        f"Cell {cell.execution_count} wrote to stderr:\n{output.text}"
        for cell in notebook.cells
        for output in cell.get("outputs", [])
        if output.get("name") == "stderr"
    ]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, help="notebooks to run; by default all in this folder")
    parser.add_argument("--update", action="store_true", help="rewrite the outputs of each notebook that passes")
    arguments = parser.parse_args()
    paths = arguments.paths or sorted(FOLDER.glob("*.ipynb"))
    if not paths:
        parser.error("there is no notebook to run")
    if missing := [str(path) for path in paths if not path.is_file()]:
        parser.error(f"no such file: {', '.join(missing)}")

    failed = False
    for path in paths:
        notebook = nbformat.read(path, as_version=4)
        found = problems(notebook)
        print(f"{'FAILED' if found else 'ok'} {path.name}", *found, sep="\n", flush=True)
        failed |= bool(found)
        if arguments.update and not found:
            notebook.metadata = nbformat.from_dict(METADATA)
            path.write_text(nbformat.writes(notebook) + "\n", encoding="utf-8", newline="\n")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
