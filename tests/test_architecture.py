"""What docs/architecture.md says of the code, beyond the import contract."""

import inspect
import re

import pdse
from helpers import ROOT
from pdse.cli import problem_file
from pdse.options import SPECS

PACKAGE = ROOT / "pdse"


def test_only_the_pencil_touches_its_matrices():
    reaching_in = re.compile(r"pencil\.(_\w+|[AM]\b)")
    assert [p.name for p in PACKAGE.rglob("*.py") if reaching_in.search(p.read_text())] == []


def test_each_option_reaches_the_signature_the_docstring_the_problem_file_and_the_manual():
    manual = (ROOT / "docs/python.md").read_text()
    assert list(inspect.signature(pdse.solve).parameters) == ["problem", *SPECS]
    for name, spec in SPECS.items():
        assert f"\n{name}: " in pdse.solve.__doc__
        assert f"`{name}`" in manual
        assert spec.flag is None or name in problem_file.keys_of("solve")


def test_the_manual_explains_each_reason():
    manual = (ROOT / "docs/errors.md").read_text()
    assert [reason for reason in pdse.Reason if f"`{reason}`" not in manual] == ["ITERATING"]


def test_the_files_that_the_page_names_exist():
    names = re.findall(r"[\w/]+\.py\b", (ROOT / "docs/architecture.md").read_text())
    assert len(names) > 20
    assert [n for n in names if not ((PACKAGE / n).exists() or (ROOT / n).exists())] == []
