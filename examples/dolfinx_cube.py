"""Assemble an unstable plant in DOLFINx, and design for it where its matrices lie.

    apt install python3-dolfinx
    mpiexec -n 2 .venv/bin/python examples/dolfinx_cube.py [CELLS]

The plant is  ∂w/∂t = Δw − v·∇w + c w + b u  in the unit cube, with w = 0 on its boundary. Its unstable
eigenvalue tends to c − |v|²/4 − 3π² = 8.14. Written for DOLFINx 0.5, which Debian 12 has.
"""

import sys

import h5py  # noqa: F401  First, since a wheel's HDF5 cannot start once DOLFINx has loaded the system's.
import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from petsc4py import PETSc

import lsopt

comm, cells = MPI.COMM_WORLD, int(sys.argv[1]) if sys.argv[1:] else 28
cube = mesh.create_unit_cube(comm, cells, cells, cells)
space = fem.FunctionSpace(cube, ("Lagrange", 1))
w, test, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(cube)
boundary = fem.locate_dofs_geometrical(space, lambda at: np.isclose(at * (1 - at), 0).any(axis=0))
fixed = [fem.dirichletbc(PETSc.ScalarType(0), boundary, space)]


def matrix(integrand, diagonal):
    assembled = fem.petsc.assemble_matrix(fem.form(integrand * ufl.dx), fixed, diagonal=diagonal)
    assembled.assemble()
    return assembled


def patch(*centre):
    """The load of a bump, which serves as a column of B or as a row of C."""
    offset = x - fem.Constant(cube, np.array(centre, PETSc.ScalarType))
    bump = 100 * ufl.exp(-30 * ufl.dot(offset, offset))
    load = fem.petsc.assemble_vector(fem.form(bump * test * ufl.dx(degree=2)))
    load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    fem.petsc.set_bc(load, fixed)
    return load


transport = 50 * w - ufl.dot(ufl.as_vector([6.0, 3.0, 2.0]), ufl.grad(w))
# Each boundary value is a state with the eigenvalue Aᵢᵢ / Eᵢᵢ, which must lie far to the left.
A = matrix(transport * test - ufl.dot(ufl.grad(w), ufl.grad(test)), diagonal=-1e4)
E = matrix(w * test, diagonal=1.0)
B = [patch(0.3, 0.3, 0.5), patch(0.3, 0.7, 0.5)]
C = [patch(0.4, 0.3, 0.5), patch(0.4, 0.7, 0.5)]

plant = lsopt.Plant(A, B, C, E=E)
result = lsopt.stabilize(plant, solver="iterative", comm=comm, group_size=comm.size, verbose=True)
if comm.rank == 0:
    print(f"abscissa {result.open_loop_abscissa:.5g} to {result.abscissa:.5g} ({result.check}) with the gain")
    print(result.controller.D)
