"""What benchmark.py compares in each of its cases."""

import argparse
import importlib.util
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from contenders import Job
from references import reference

SIMULATED = ["scaling-rail", "scaling-square", "scaling-cube"]
CASES = [
    "speed", "small", "integrators", "extras", "spaces", "million", "cube", "wind", "rail",
    "riccati", "read", "workloads", "growth", "sharing", "operators", "varying", "varying-large",
    "structures", "control", "equations", *SIMULATED,
]  # fmt: skip


@dataclass(frozen=True)
class Entry:
    label: str
    job: Job
    ranks: int = 1
    checkout: str = ""  # of another version of pdse


@dataclass(frozen=True)
class Table:
    """Ratios refer to the first entry."""

    title: str
    entries: list[Entry]
    agreement: float | None = 1e-7  # None if the entries solve different problems


def on_both(job: Job) -> list[Entry]:
    return [Entry("pdse, 1 rank", job), Entry("pdse, 2 ranks", job, 2)]


def rivals(job: Job, with_pymor: bool) -> list[Entry]:
    names = ["baseline"] * bool(job.grid) + ["pyMOR"] * with_pymor
    return [Entry(name, replace(job, solver=name)) for name in names]


def files_to_read(grid: int) -> Iterator[tuple[str, Any, str]]:
    """Matrices with about 5 grid^2 entries to write, each with its description and symmetry."""
    matrix = reference.example1(grid, 1)[0]
    yield "by rows", matrix, "general"
    yield "by columns", matrix.tocsc(), "general"
    entries, order = sp.coo_array(matrix), np.random.default_rng(0).permutation(matrix.nnz)
    shuffled = sp.coo_array((entries.data[order], (entries.row[order], entries.col[order])))
    yield "in random order", shuffled, "general"
    larger = reference.example1(round(grid * math.sqrt(5 / 3)), 1)[0]
    yield "of one triangle", (larger + larger.T).tocsc(), "symmetric"


def workload_tables(data: str) -> Iterator[Table]:
    def entry(label: str, name: str, krylov: str = "auto", **arguments: int) -> Entry:
        options = {"krylov": krylov}
        return Entry(
            label, Job("workload", path=data, options=options, workload=name, arguments=arguments)
        )

    wide = [entry("25 solves of 2", "point_sources", group=2), entry("50 at once", "point_sources")]
    yield Table("Point sources on 100 x 100", wide, 1e-5)
    varied = [
        entry("101 samples of S", "rail", samples=101),
        entry("200 outputs", "rail", outputs=200),
    ]
    yield Table("The rail with 1,357 unknowns", [entry("plain", "rail"), *varied], None)
    weights = [entry(x, "regulator", varies=at) for at, x in enumerate(["Q = 1", "Q(t)"])]
    yield Table("Its regulator, with 101 gains", weights, None)
    for name in ("transport", "chains"):
        yield Table(name.title(), [entry(k, name, k) for k in ("block", "auto")], 1e-6)


def structure_tables(data: str) -> Iterator[Table]:
    def entry(label: str, name: str, solver: str = "workload", **arguments: int) -> Entry:
        return Entry(label, Job(solver, path=data, workload=name, arguments=arguments))

    for name, title in (("chain", "A chain of 400 masses"), ("iss", "Both Gramians of iss")):
        yield Table(title, [entry("SciPy, dense", name, "dense"), entry("pdse", name)], 1e-6)
    solids = [entry(f"D = M + {x / 1000} K", "solid", per_mille=x) for x in (100, 10)]
    yield Table("A solid, 16,524 positions", [entry("heat", "solid", is_heat=1), *solids], None)


def control_tables(data: str, with_pymor: bool) -> Iterator[Table]:
    jobs = [Job("workload", path=data, workload="tuning", arguments={"count": x}) for x in (1, 10)]
    entries = list(map(Entry, ["one", "ten in a workspace"], jobs))
    yield Table("Steady regulators of the rail", entries, 1e-6)
    job = Job("reduction", path=f"{data}/rail/rail_79841.mat")
    others = [Entry("pyMOR", replace(job, workload="pyMOR"))] * with_pymor
    yield Table("The rail, reduced to order 40", others + on_both(job), 1e-5)


def growth_tables(data: str) -> Iterator[Table]:
    def table(title: str, name: str, *sizes: dict[str, int]) -> Table:
        jobs = [Job("workload", path=data, workload=name, arguments=size) for size in sizes]
        return Table(
            title, [Entry(", ".join(map(str, j.arguments.values())), j) for j in jobs], None
        )

    few = {"count": 2, "group": 2}
    yield table("Ten times the rows", "point_sources", few | {"grid": 100}, few | {"grid": 316})
    yield table("Ten times the columns", "point_sources", {"count": 5, "group": 5}, {"count": 50})
    yield table("Ten times the output times", "rail", {"outputs": 20}, {"outputs": 200})
    winds = [{"rows": 1000, "columns": 250, "wind": speed} for speed in (0, 5, 200)]
    yield table("250 columns and S(t) on 1,000 rows", "wide", *winds)


def sharing_tables(data: str) -> Iterator[Table]:
    job = Job("workload", path=data, workload="rail", arguments={"outputs": 200})
    yield Table("The rail with 200 output times", on_both(job), 1e-6)
    simulated = replace(job, is_simulated=True)
    entries = [Entry(f"{ranks} ranks", simulated, ranks) for ranks in (1, 4, 16)]
    yield Table("The same in simulated seconds", entries, 1e-6)


def operator_tables(data: str) -> Iterator[Table]:
    def job(name: str, **arguments: int) -> Job:
        return Job("workload", path=data, workload=name, arguments=arguments)

    loops = [Entry(x, job("newton_step", is_closed=at)) for at, x in enumerate(["open", "Updated"])]
    yield Table("A Newton step on the rail with 5,177 unknowns", loops, None)
    for grid in (100, 300):
        jobs = [job("ginzburg_landau", grid=grid, is_complex=at) for at in (0, 1)]
        entries = list(map(Entry, ["real", "complex"], jobs))
        yield Table(f"Convection-diffusion, n = {grid**2:,}", entries, None)
    forms = [
        Entry(x, job("without_entries", has_entries=1 - at))
        for at, x in enumerate(["entries", "products"])
    ]
    yield Table("Example 1's A, n = 22,500", forms, 1e-6)
    yield Table("Stokes flow, n = 119,600", on_both(job("flow")), 1e-6)


def equation_tables(data: str) -> Iterator[Table]:
    for title, name, switch, labels, agreement in (
        ("Heat, n = 99,856", "bilinear", "has_term", ("linear", "bilinear"), None),
        ("A periodic source, n = 99,856", "tidal", "is_periodic", ("from zero", "periodic"), None),
        ("A periodic wind, n = 10,000", "pumped", "is_periodic", ("from zero", "periodic"), None),
        ("Example 1's A, n = 99,856", "sampled", "is_discrete", ("Lyapunov", "Stein"), 1e-6),
    ):
        jobs = [Job("workload", path=data, workload=name, arguments={switch: at}) for at in (0, 1)]
        yield Table(title, list(map(Entry, labels, jobs)), agreement)


def riccati_tables(path: str, with_pymor: bool) -> Iterator[Table]:
    job = Job("pdse", path=path, equation="riccati", t=4500, rtol=1e-8)
    baseline, linear = replace(job, solver="baseline"), replace(job, equation="observability")
    yield Table(
        "The rail's regulator to t = 4500", [Entry("baseline", baseline), *on_both(job)], 1e-4
    )
    steady = replace(job, t=math.inf)
    yield Table("The same at t = inf", rivals(steady, with_pymor) + on_both(steady), 1e-4)
    for ranks, title in ((1, "on one rank"), (16, "on 16 ranks, in simulated seconds")):
        entries = [
            Entry(name, replace(one, is_simulated=ranks > 1), ranks)
            for name, one in (("Lyapunov", linear), ("Riccati", job))
        ]
        yield Table(f"To t = 4500 with and without the quadratic term, {title}", entries, None)


def varying_tables(case: str) -> Iterator[Table]:
    wind = Job("pdse", 100, equation="wind", t=1)
    if case == "varying":
        entries = [
            replace(entry, label=f"{entry.label}, {rtol:.0e}")
            for rtol in (1e-6, 1e-4)
            for entry in on_both(replace(wind, rtol=rtol))
        ]
        entries.append(Entry("pdse, 1 rank, 1e-05", replace(wind, rtol=1e-5)))
        full = replace(wind, solver="BDF", rtol=1e-7, arguments={"steps": 60})
        yield Table(
            "The rotating wind, n = p = 10,000", [*entries, Entry("BDF(2), 60 steps", full)], 1e-2
        )
    else:
        jobs = {
            "wind": replace(wind, rtol=1e-4),
            "moving source": replace(wind, equation="moving", rtol=1e-6),
        }
        entries = [Entry(label, replace(job, grid=300), 2) for label, job in jobs.items()]
        yield Table("n = 90,000 on 2 ranks", entries, None)


def scaling_tables(case: str, options: argparse.Namespace) -> Iterator[Table]:
    job = {
        "rail": Job("pdse", path=options.rail, t=4500),
        "square": Job("pdse", 710),
        "cube": Job("pdse", 64, 3),  # a simulation takes all ranks' time, and their waiting
    }[case]
    job = replace(job, rtol=1e-8, is_simulated=True)
    entries = [Entry(f"{ranks} ranks", job, ranks) for ranks in options.ranks]
    yield Table(f"The {case}, in simulated seconds", entries, 1e-5)


def tables(case: str, options: argparse.Namespace, scratch: Path) -> Iterator[Table]:
    job = Job("pdse", options.grid, rtol=1e-9)
    size = f"n = p = {options.grid**2:,}"
    with_pymor = not options.no_pymor and importlib.util.find_spec("pymor") is not None
    if case == "speed":
        yield Table(f"Example 1, {size}", rivals(job, with_pymor) + on_both(job))
    elif case == "small":
        for grid, t in (
            (50, 2),
            (100, 2),
            (150, 2),
            (50, 0.01),
            (100, 0.01),
            (150, 0.01),
            (options.grid, 0.01),
        ):
            small = replace(job, grid=grid, t=t)
            yield Table(
                f"Example 1, n = p = {grid**2:,}, t = {t}", rivals(small, False) + on_both(small)
            )
    elif case == "integrators":
        names = ("exp", "bdf2", "bdf3", "ros2")
        entries = [Entry(name, replace(job, grid=100, integrator=name), 2) for name in names]
        yield Table("Example 1, n = p = 10,000, 200 time steps, 2 ranks", entries)
    elif case == "extras":
        saving = {"checkpoint": str(scratch / "checkpoint"), "checkpoint_every": 10}
        for ranks in (1, 2):
            variants = {
                "plain": job,
                "1,000 output times": replace(job, outputs=1000),
                "error bound": replace(job, options={"error_bound": True}),
                "checkpoint every 10 s": replace(job, options=saving),
            }
            entries = [Entry(label, variant, ranks) for label, variant in variants.items()]
            yield Table(f"Example 1, {size}, {ranks} rank{'s' * (ranks > 1)}", entries)
    elif case == "spaces":
        entries = [
            Entry(k, replace(job, grid=300, options={"krylov": k}), 2)
            for k in ("extended", "rational")
        ]
        yield Table("Example 1, n = p = 90,000, 2 ranks", entries)
    elif case == "million":
        sizes = {
            "316 x 316": (316, 2),
            "1000 x 1000": (1000, 2),
            "46 x 46 x 46": (46, 3),
            "100 x 100 x 100": (100, 3),
        }
        entries = [Entry(label, Job("pdse", *grid, rtol=1e-8), 2) for label, grid in sizes.items()]
        yield Table("Example 1 on a square, rtol 1e-8, 2 ranks", entries[:2], None)
        yield Table("Example 1 on a cube, rtol 1e-8, 2 ranks", entries[2:], None)
    elif case == "cube":
        yield Table(
            "The cube of 10^6, rtol 1e-8", [Entry("2 ranks", Job("pdse", 100, 3, rtol=1e-8), 2)]
        )
    elif case == "wind":
        winds = [Job("workload", workload="cube", arguments={"wind": w}) for w in (10, 60, 200)]
        entries = [Entry(f"wind {one.arguments['wind']}", one, 2) for one in winds]
        yield Table("A Lyapunov equation on 85^3, rtol 1e-8, 2 ranks", entries, None)
    elif case == "rail" and options.rail:
        steady = Job("pdse", path=options.rail, t=math.inf, options={"norm": 2})  # pyMOR's norm
        yield Table("The rail's Gramian", rivals(steady, with_pymor) + on_both(steady), 1e-5)
        yield Table(
            "The rail to t = 4500, rtol 1e-8",
            on_both(Job("pdse", path=options.rail, t=4500, rtol=1e-8)),
            1e-5,
        )
    elif case == "riccati" and options.rail:
        yield from riccati_tables(options.rail, with_pymor)
    elif case == "workloads" and options.data:
        yield from workload_tables(options.data)
    elif case == "structures" and options.data:
        yield from structure_tables(options.data)
    elif case == "control" and options.data:
        yield from control_tables(options.data, with_pymor)
    elif case == "growth" and options.data:
        yield from growth_tables(options.data)
    elif case.startswith("varying"):
        yield from varying_tables(case)
    elif case == "operators" and options.data:
        yield from operator_tables(options.data)
    elif case == "equations":
        yield from equation_tables(options.data or ".")
    elif case == "sharing" and options.data:
        yield from sharing_tables(options.data)
    elif case in SIMULATED and (options.rail or case != "scaling-rail"):
        yield from scaling_tables(case.removeprefix("scaling-"), options)
    elif case == "read":
        for order, stored, symmetry in files_to_read(options.read_grid):
            scipy.io.mmwrite(path := str(scratch / "A.mtx"), stored, symmetry=symmetry)
            count = scipy.io.mminfo(path)[2]
            entries = [Entry(name, Job(name, path=path)) for name in ("mmread", "read_matrix")]
            yield Table(f"Reading {count:,} Matrix Market entries, {order}", entries, 1e-10)
