"""The Python blocks of each page run in order, in one namespace, and their own assertions hold."""

import re
import warnings
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot

import furbi_numpyro as furbi

pytestmark = pytest.mark.xdist_group("docs")

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if BLOCK.search(page.read_text("utf-8"))
]
# These pages are read first, and share their programs. The others compile models that other tests also cover.
FIRST_PAGES = "README.md", "index.md", "groups.md", "segments.md", "results.md"


@pytest.mark.parametrize(
    "page", [pytest.param(x, id=x.name, marks=[] if x.name in FIRST_PAGES else pytest.mark.slow) for x in PAGES]
)
def test_the_code_of_a_page_runs(page, short_runs, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    namespace = {}
    with warnings.catch_warnings():
        # ArviZ 0.23 announces its successor on import.
        warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")
        for block in BLOCK.findall(page.read_text("utf-8")):
            exec(compile(block, page.name, "exec"), namespace)
    pyplot.close("all")
    assert namespace["furbi"] is furbi


def test_the_reference_lists_exactly_the_public_names():
    listed = re.findall(r"^::: furbi_numpyro\.(\w+)$", (ROOT / "docs" / "api.md").read_text("utf-8"), re.MULTILINE)
    assert sorted(listed) == sorted(furbi.__all__)
