"""What docs/architecture.md says of the code, beyond the import contract."""

import inspect
import re

import pdse
from helpers import ROOT
from pdse.api.options import SPECS
from pdse.cli import problem_file

PACKAGE = ROOT / "pdse"


def test_the_manual_lists_every_public_name():
    manual = (ROOT / "docs/python.md").read_text()
    names = [*pdse.__all__, *pdse.control.__all__, *pdse.bounds.__all__]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", manual)] == []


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
