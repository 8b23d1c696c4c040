"""The Python blocks of the README and the manual run, one namespace a page."""

import importlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = {page.name: BLOCK.findall(page.read_text("utf-8")) for page in PAGES}


@pytest.mark.parametrize("page", [page for page in EXAMPLES if EXAMPLES[page]])
@pytest.mark.slow(but=["README.md"])
def test_examples_run_and_their_assertions_hold(
    page, jax_defaults, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    source = "\n".join(EXAMPLES[page])
    assert "assert " in source, "An example should check what it claims."
    exec(compile(source, page, "exec"), {"__name__": __name__})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize(
    "name", ["", ".bounds", ".gallery", ".nn", ".optim", ".plot", ".sklearn"]
)
def test_every_public_name_is_documented(name):
    module = importlib.import_module(f"jaxrsvd{name}")
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    assert module.__all__
    for public in module.__all__:
        # A named tuple or a dataclass with no docstring gets its signature as one.
        docstring = getattr(module, public).__doc__
        assert docstring and not docstring.startswith(f"{public}("), public
        assert f"`{public}`" in reference
