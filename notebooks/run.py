"""Run the notebooks, whose assertions check their claims, and save their outputs."""

import argparse
import os
import sys
import tempfile
import time
from importlib.metadata import version
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError

FOLDER = Path(__file__).resolve().parent
# Small matrices spend their time in the compiler, and need no fast code from it.
QUICK = {"JAXRSVD_QUICK": "1", "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}


def run(path: Path, save: bool) -> None:
    """Run one notebook in a fresh kernel."""
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as private:
        client = NotebookClient(notebook, record_timing=False, coalesce_streams=True)
        if os.name == "posix":  # The default, TCP, opens ports and warns about it.
            manager = client.create_kernel_manager()
            manager.transport, manager.ip = "ipc", f"{private}/kernel"
        client.execute(cwd=path.parent)
    # Warnings and progress bars describe this machine, so they are shown and not saved.
    for cell in notebook.cells:
        for output in list(cell.get("outputs", [])):
            if output.get("name") == "stderr":
                print(output.text, end="", file=sys.stderr)
                cell.outputs.remove(output)
    if save:
        nbformat.write(notebook, path)


def main() -> int:
    """Run the notebooks that the command line names, and return the exit status."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default, all")
    parser.add_argument(
        "--quick", action="store_true", help="small sizes, no download, nothing saved"
    )
    arguments = parser.parse_args()
    if missing := [str(path) for path in arguments.notebooks if not path.is_file()]:
        parser.error(f"no such notebook: {', '.join(missing)}")
    if arguments.quick:
        os.environ.update(QUICK)
        if version("jax").startswith("0.10."):  # Later versions abort on this flag.
            flags = os.environ.get("XLA_FLAGS", "")
            os.environ["XLA_FLAGS"] = f"{flags} --xla_cpu_use_fusion_emitters=false"

    failed = False
    for path in arguments.notebooks or sorted(FOLDER.glob("*.ipynb")):
        start, outcome = time.perf_counter(), "passed"
        try:
            run(path, save=not arguments.quick)
        except CellExecutionError as error:
            print(error, file=sys.stderr)
            failed, outcome = True, "FAILED"
        print(
            f"{path.name}: {outcome} in {time.perf_counter() - start:.0f} s", flush=True
        )
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
