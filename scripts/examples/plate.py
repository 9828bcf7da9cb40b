"""The two ends of docs/finite-elements.md: a finite-element code's files, and a picture of fields.

An L-shaped plate is held at 0 along its outer edges, and two noisy heaters warm it:
M du = -K u dt + E dW.
"""

import argparse
from pathlib import Path

import meshio
import numpy as np
import scipy.io
import skfem
from skfem.io.meshio import to_meshio
from skfem.models.poisson import laplace, mass

from pdse.export.plot import new_figure, save

HEATERS = [(-0.5, 0.45), (0.4, -0.35)]


def assemble(refinements: int) -> None:
    mesh = skfem.MeshTri.init_lshaped().refined(refinements)
    basis = skfem.Basis(mesh, skfem.ElementTriP1())
    free = basis.complement_dofs(basis.get_dofs(lambda x: np.abs(x).max(axis=0) == 1))
    K, M = (form.assemble(basis) for form in (laplace, mass))
    squares = ((mesh.p.T[:, None] - HEATERS) ** 2).sum(axis=2)
    E = M @ np.exp(-squares / 0.15**2)
    entries = K[free][:, free].tocoo()
    np.savetxt("K.txt", np.c_[entries.row + 1, entries.col + 1, entries.data], "%d %d %.17g")
    scipy.io.mmwrite("M.mtx", M[free][:, free])
    np.savetxt("heaters.csv", E[free], delimiter=",", header="west,south", comments="")
    np.savetxt("free.txt", free, "%d")
    meshio.Mesh(np.c_[mesh.p.T, np.zeros(mesh.nvertices)], to_meshio(mesh).cells).write("plate.vtu")


def draw(fields: Path) -> None:
    mesh = meshio.read(fields)
    figure, panels = new_figure(3)
    for axes, name in zip(panels, ("diagonal", "mode_1", "mode_2"), strict=True):
        values = mesh.point_data[name]
        peak = np.abs(values).max()
        colours = {"cmap": "magma"} if name == "diagonal" else {"cmap": "RdBu_r", "vmin": -peak}
        triangles = mesh.cells_dict["triangle"]
        image = axes.tripcolor(
            *mesh.points.T[:2], triangles, values, shading="gouraud", vmax=peak, **colours
        )
        figure.colorbar(image, ax=axes)
        axes.set(title=name, aspect="equal")
        axes.set_axis_off()
    save(figure, fields.with_suffix(".png"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("fields", type=Path, nargs="?", help="draw these; otherwise assemble")
    parser.add_argument("--refinements", type=int, default=6)
    options = parser.parse_args()
    if options.fields:
        draw(options.fields)
    else:
        assemble(options.refinements)


if __name__ == "__main__":
    main()
