"""Pictures of a result file."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..base.arrays import Array, column_norms, sample_indices
from ..errors import InputError, PdseError
from ..io.atomic import output
from ..io.results import ResultFile

try:
    import matplotlib
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise PdseError("plotting needs Matplotlib: pip install matplotlib") from error

# Okabe and Ito's colours, which readers with a colour deficiency can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_FORMATS = (".png", ".svg", ".pdf")


def new_figure(count: int) -> tuple[Figure, list[Any]]:
    """Panels that are each one column of a journal wide."""
    columns = 2 if count == 4 else count
    rows = count // columns
    figure = Figure(figsize=(3.7 * columns, 2.9 * rows), layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False).flat)
    for axes in panels:
        axes.set_prop_cycle(color=COLOURS)
        axes.grid(color="0.9", linewidth=0.6)
        axes.tick_params(labelsize=9)
    return figure, panels


def legend(axes: Any, **options: Any) -> None:
    axes.legend(fontsize=8, framealpha=0.85, edgecolor="none", **options)


def save(figure: Figure, path: str | Path) -> None:
    if (suffix := Path(path).suffix.lower()) not in _FORMATS:
        raise InputError(f"{path}: end the picture's name in {', '.join(_FORMATS)}")
    with output(path) as file, matplotlib.rc_context({"pdf.fonttype": 42}):  # as journals ask
        figure.savefig(file, format=suffix[1:], dpi=200)


def _positive(values: Any) -> Array:
    values = np.asarray(values, dtype=float)
    return np.where((values > 0) & np.isfinite(values), values, np.nan)


def _residual(axes: Any, result: ResultFile) -> None:
    about = result.about()
    steps, _, _, residuals, _ = zip(*result.history(), strict=True)
    axes.plot(steps, _positive(residuals), "o-", markersize=3, label="residual formula")
    axes.plot(
        about["iterations"], _positive(about["residual"]), "*", markersize=9, label="true residual"
    )
    axes.axhline(
        about["settings"]["rtol"] or 1e-16, color="0.4", linestyle="--", linewidth=1, label="rtol"
    )
    axes.set(xlabel="Krylov step", ylabel="relative residual", yscale="log")
    if not about["converged"]:
        axes.set_title("not converged", color=COLOURS[1], fontsize=10)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend(axes)


def _against_time(axes: Any, times: Array, values: Array, **style: Any) -> None:
    """The steady state, which has no place on the axis, is a dotted level."""
    finite = np.isfinite(times)
    (line,) = axes.plot(
        times[finite], values[finite], marker="o" if len(times) <= 25 else "", markersize=3, **style
    )
    if not finite.all():
        axes.axhline(values[-1], color=line.get_color(), linestyle=":")
    shown = np.sort(times[finite])
    if len(shown) > 2 and shown[0] > 0 and np.median(shown) < shown[-1] / 10:
        axes.set_xscale("log")
    axes.set_xlabel("$t$" if finite.all() else r"$t$ (dotted: $t = \infty$)")


def _norm(axes: Any, result: ResultFile) -> None:
    times, norms, ranks = map(result.read, ("t", "norm", "rank"))
    _against_time(axes, times, norms)
    axes.set_ylabel(r"$\|X(t)\|_F$", color=COLOURS[0])
    if norms.min() > 0 and norms.max() > 1e3 * norms.min():
        axes.set_yscale("log")
    else:
        axes.ticklabel_format(axis="y", scilimits=(-2, 4), useMathText=True)
    twin = axes.twinx()
    _against_time(twin, times, ranks, color=COLOURS[1], linestyle="--", drawstyle="steps-mid")
    twin.set_ylabel("rank", color=COLOURS[1])
    twin.set_ylim(0, 1.15 * ranks.max() + 1)
    twin.tick_params(labelsize=9)
    twin.yaxis.set_major_locator(MaxNLocator(nbins=6, integer=True))


def _singular_values(axes: Any, result: ResultFile, time: float | None) -> None:
    times = result.read("t")
    few = sample_indices(len(times), 4).tolist()
    for index in few if time is None else [result.index_of(time)]:
        values = _positive(result.singular_values(index))
        label = f"$t$ = {times[index]:g}".replace("inf", r"$\infty$")
        axes.plot(
            np.arange(1, len(values) + 1), values, ".-", markersize=3, linewidth=1, label=label
        )
    if result.read("norm").any():
        axes.set_yscale("log")
    axes.set(xlabel="$k$", ylabel=r"singular value $\sigma_k$")
    axes.xaxis.set_major_locator(MaxNLocator(nbins=6, integer=True))
    legend(axes)


def _entries(axes: Any, result: ResultFile, entries: Sequence[Sequence[int]]) -> None:
    for row, column in entries:
        times, values, label = (
            result.read("t"),
            result.entry(row, column),
            f"$X_{{{row},{column}}}$",
        )
        is_complex = np.iscomplexobj(values)
        _against_time(axes, times, values.real, label="Re " * is_complex + label)
        if is_complex:
            _against_time(axes, times, values.imag, label=f"Im {label}", linestyle="--")
    axes.set_ylabel("$X_{ij}(t)$")
    axes.ticklabel_format(axis="y", scilimits=(-2, 4), useMathText=True)
    legend(axes)


def _gains(axes: Any, result: ResultFile) -> None:
    """The norm of each input's row of K, or of each measurement's column of L."""
    if (letter := result.gain_letter) is None:
        raise InputError("this result has no gains; lqr and kalman write them")
    times, sizes = (
        result.read("gain/t"),
        np.array(list(map(column_norms, result.read("gain/core")))),
    )
    for index, values in enumerate(sizes.T):
        _against_time(axes, times, values, label=str(index))
    axes.set_ylabel(r"$\|K_{i,:}(t)\|$" if letter == "K" else r"$\|L_{:,i}(t)\|$")
    axes.ticklabel_format(axis="y", scilimits=(-2, 4), useMathText=True)
    if sizes.shape[1] <= len(COLOURS):
        legend(axes, title="$i$", ncols=2)


def _hankel_values(axes: Any, result: ResultFile) -> None:
    if (values := result.optional("reduced/hankel_values")) is None:
        raise InputError("this result has no reduced model; reduce writes one")
    axes.semilogy(np.arange(1, len(values) + 1), values, ".-", markersize=3, linewidth=1)
    axes.axvline(result.rows("reduced/A") + 0.5, color="0.4", linestyle="--", label="the order")
    axes.set(xlabel="$k$", ylabel="Hankel singular value")
    legend(axes)


def _response(axes: Any, result: ResultFile) -> None:
    if (omega := result.optional("reduced/omega")) is None:
        raise InputError("this result has no reduced model's response; reduce writes one")
    labels, styles = ("full model", "reduced model", "error"), ("-", "--", "-")
    for gains, label, style in zip(result.read("reduced/gains"), labels, styles, strict=True):
        axes.loglog(omega, _positive(gains), style, linewidth=1.2, label=label)
    settings = result.about()["settings"]
    if settings["kind"] != "lqg" and 0 < float(settings["reduction_bound"]) < np.inf:
        axes.axhline(settings["reduction_bound"], color="0.4", linestyle=":", label="error bound")
    axes.set(xlabel=r"$\omega$", ylabel=r"$\|H(i\omega)\|_2$")
    legend(axes)


def _usual_panels(result: ResultFile, has_entries: bool) -> list[str]:
    if "reduced/omega" in result.names_in("reduced"):
        return ["residual", "hankel", "response", *["entries"] * has_entries]
    if result.gain_letter or result.names_in("reduced"):
        return ["residual", "gains" if result.gain_letter else "hankel", *["entries"] * has_entries]
    if has_entries or len(result.read("t")) > 1:
        return ["residual", "norm", "singular", "entries"]
    return ["residual", "singular"]


def draw(
    result: ResultFile,
    panels: Sequence[str] | None,
    entries: Sequence[Sequence[int]],
    time: float | None,
) -> Figure:
    painters = {
        "residual": lambda axes: _residual(axes, result),
        "norm": lambda axes: _norm(axes, result),
        "singular": lambda axes: _singular_values(axes, result, time),
        "entries": lambda axes: _entries(axes, result, entries or [(0, 0)]),
        "gains": lambda axes: _gains(axes, result),
        "hankel": lambda axes: _hankel_values(axes, result),
        "response": lambda axes: _response(axes, result),
    }
    panels = list(dict.fromkeys(panels or _usual_panels(result, bool(entries))))
    figure, axes = new_figure(len(panels))
    for name, panel in zip(panels, axes, strict=True):
        painters[name](panel)
    return figure
