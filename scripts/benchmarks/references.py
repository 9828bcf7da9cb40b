"""The dense solvers and SciPy baselines, which the benchmarks share with the tests."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[2] / "tests" / "references"))

import descriptor_reference
import reference
import riccati_reference
import varying_reference

__all__ = ["descriptor_reference", "reference", "riccati_reference", "varying_reference"]
