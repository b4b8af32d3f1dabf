"""PETSc's factorizations and SLEPc's Krylov–Schur, on real and complex builds.

A real build holds a complex vector as pairs (Re, Im), which is how NumPy stores it, and a complex matrix as
2×2 blocks. Options under the prefix `lsopt_` reach the solvers, as in PETSC_OPTIONS="-lsopt_eps_monitor".
"""

import math
import weakref
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from slepc4py import SLEPc

from lsopt.eigen.backend import MAX_RESTARTS, Factorizer, Factors, Operator, basis_size
from lsopt.eigen.group import Group
from lsopt.eigen.iterative import StalledError
from lsopt.eigen.scipy_backend import ScipyBackend
from lsopt.model.errors import InputError, SolverError
from lsopt.model.matrices import Array, Matrix

COMPLEX_BUILD = np.issubdtype(PETSc.ScalarType, np.complexfloating)
_PREFIX = "lsopt_"
_HAS_MUMPS = PETSc.Sys.hasExternalPackage("mumps")
_MAX_ITERATIONS, _RESTART = 300, 30
_SLACK = 100.0
"""A true residual may exceed the tolerance by this factor, since rounding parts it from GMRES's own."""
_HIERARCHY = 4
"""The memory of a multigrid hierarchy, in units of the matrix's own."""
_OUT_OF_MEMORY = 55  # PETSC_ERR_MEM
_SLEPC_ERRORS = PETSc.Error, SystemError  # Newer builds of slepc4py wrap the first in the second.
_MAX_INDEX = np.iinfo(PETSc.IntType).max

_ROOMS = (60, 240, 960, 3840, 15360)
"""Values of ICNTL(14): the percentage that MUMPS adds to its workspace, for pivots that must be delayed."""

_THRESHOLDS = (None, 1.0)
"""Values of CNTL(1), the pivot threshold: MUMPS's default, which may lose digits, then partial pivoting."""

if np.finfo(PETSc.RealType).bits != 64:
    raise ImportError("PETSc was not built in double precision")


def describe() -> dict[str, Any]:
    return {
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "slepc": ".".join(map(str, SLEPc.Sys.getVersion())),
        "scalars": "complex" if COMPLEX_BUILD else "real",
        "mumps": bool(_HAS_MUMPS),
    }


class SlepcBackend:
    name = "slepc"

    def __init__(self, group: Group, solver: str = "auto", memory: float = math.inf) -> None:
        if group.size > 1 and not _HAS_MUMPS and solver != "iterative":
            raise InputError("a group of several ranks needs a PETSc that was built with MUMPS")
        self.group, self.solver, self.has_iterated = group, solver, False
        self.memory = memory if _HAS_MUMPS or group.size == 1 else 0.0
        self.comm = PETSc.COMM_SELF if group.comm is None else group.comm

    def preconditioned(self, matrix: Matrix, tolerances: tuple[float, float]) -> Factors:
        return _Krylov(matrix, self.comm, tolerances)

    def factorizers(self, heavy: bool) -> tuple[Factorizer, ...]:
        # PETSc's own LU does not pivot, but solves several times faster than MUMPS, which pays only where
        # dense blocks dominate. SuperLU_dist is never used: its transposed solves are wrong.
        if self.group.size > 1:
            return tuple(partial(_roomy_mumps, comm=self.comm, threshold=value) for value in _THRESHOLDS)
        # SuperLU stands behind whatever this PETSc was built with.
        superlu = ScipyBackend(self.group).factorizers(heavy)
        if heavy and _HAS_MUMPS:
            return partial(_LU, comm=self.comm, package="mumps"), superlu[-1]
        return partial(_unpivoted, comm=self.comm), *superlu

    def dominant(self, operator: Operator, start: Array, count: int, tolerance: float) -> Array:
        if np.iscomplexobj(start) and not COMPLEX_BUILD and self.group.size == 1:
            # The real form has each eigenvalue and its conjugate, and so takes twice the steps.
            return ScipyBackend(self.group).dominant(operator, start, count, tolerance)
        try:
            return self._krylov_schur(operator, start, count, tolerance)
        except StalledError:
            raise
        except SolverError:  # As when it cannot reorder a Schur form. The caller can still move the shift.
            if self.group.size > 1:
                return np.empty((start.size, 0))
            return ScipyBackend(self.group).dominant(operator, start, count, tolerance)

    def _krylov_schur(self, operator: Operator, start: Array, count: int, tolerance: float) -> Array:
        first = _to_petsc(start)
        count *= first.size // start.size  # The real form has each eigenvalue and its conjugate.
        sizes = (first.size, int(self.group.sum(first.size)))
        shell = _Shell(operator, start.dtype)
        matrix = PETSc.Mat().createPython((sizes, sizes), shell, comm=self.comm)
        matrix.setUp()
        vector = matrix.createVecRight()
        vector.array[:] = first
        solver = SLEPc.EPS().create(self.comm)
        try:
            solver.setOptionsPrefix(_PREFIX)
            solver.setOperators(matrix)
            solver.setProblemType(SLEPc.EPS.ProblemType.NHEP)
            solver.setType(SLEPc.EPS.Type.KRYLOVSCHUR)
            solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_MAGNITUDE)
            solver.setDimensions(min(count, sizes[1] - 2), min(basis_size(count), sizes[1]))
            solver.setTolerances(tolerance, MAX_RESTARTS)
            solver.setInitialSpace([vector])
            solver.setFromOptions()
            solver.solve()
            # Schur vectors stay well conditioned where eigenvalues coalesce; eigenvectors do not.
            schur = solver.getInvariantSubspace() if solver.getConverged() else []
            columns = np.array([column.array for column in schur]).reshape(len(schur), first.size)
            _destroy(*schur)
        except _SLEPC_ERRORS as error:
            raise shell.failure or _translate(error.__cause__ or error) from None
        finally:
            # A solve that was broken off leaves a work array lent out, and SLEPc then refuses to free it.
            with suppress(*_SLEPC_ERRORS):
                _destroy(vector, matrix, solver)
        return (columns if COMPLEX_BUILD else columns.view(start.dtype)).T


class _Shell:
    """A PETSc matrix whose product is a Python function."""

    def __init__(self, operator: Operator, dtype: Any) -> None:
        self.operator, self.dtype = operator, dtype
        self.failure: BaseException | None = None

    def mult(self, _: Any, x: Any, y: Any) -> None:
        entries = x.array_r
        try:
            y.array_w[:] = _to_petsc(self.operator(entries if COMPLEX_BUILD else entries.view(self.dtype)))
        except BaseException as error:
            self.failure = error  # PETSc would replace it by an error code.
            raise


class _CrampedError(np.linalg.LinAlgError):
    """MUMPS outgrew the workspace that it had set aside, which says nothing about singularity."""


class _Solver:
    """A matrix in PETSc's form, and solves with it in NumPy's."""

    def __init__(self, matrix: Matrix, comm: Any) -> None:
        self.dtype = matrix.dtype
        self.paired = np.iscomplexobj(matrix) and not COMPLEX_BUILD
        if self.paired:
            matrix = _real_form(matrix)
        sizes = matrix.shape
        if max(matrix.nnz, sizes[1]) > _MAX_INDEX:  # The casts below would wrap around.
            raise SolverError("the matrix outgrows PETSc's 32-bit indices: use a larger --group-size")
        parts = matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data
        self.operator = PETSc.Mat().createAIJ((sizes, sizes), 1 + self.paired, csr=parts, comm=comm)
        self.b, self.x = self.operator.createVecs()

    def solve(self, b: Array, transposed: bool) -> Array:
        conjugate = transposed and self.paired  # The transpose of the real form is that of the adjoint.
        self.b.array_w[:] = _to_petsc(b.conj() if conjugate else b)
        self._apply(transposed)
        x = self.x.array_r
        if COMPLEX_BUILD:
            return np.array(x if self.dtype.kind == "c" else x.real)
        return x.view(self.dtype).conj() if conjugate else x.view(self.dtype).copy()

    def _apply(self, transposed: bool) -> None:
        raise NotImplementedError

    def _destroy_with(self, solver: Any) -> None:
        """Destruction is collective, so it must not wait for the garbage collector of each rank."""
        weakref.finalize(self, _destroy, solver, self.b, self.x, self.operator).atexit = False


class _Krylov(_Solver):
    """GMRES with smoothed-aggregation multigrid, unless options under `lsopt_iterative_` say otherwise."""

    def __init__(self, matrix: Matrix, comm: Any, tolerances: tuple[float, float]) -> None:
        super().__init__(matrix, comm)
        self.tolerances, self.ksp = tolerances, PETSc.KSP().create(comm)
        self._destroy_with(self.ksp)
        self.ksp.setOptionsPrefix(f"{_PREFIX}iterative_")
        self.ksp.setOperators(self.operator)
        self.ksp.setType(PETSc.KSP.Type.GMRES)
        self.ksp.setGMRESRestart(_RESTART)
        self.ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        self.ksp.setTolerances(atol=0, max_it=_MAX_ITERATIONS)
        self.ksp.getPC().setType(PETSc.PC.Type.GAMG)
        try:
            self.ksp.setFromOptions()
        except PETSc.Error as error:
            raise InputError(
                f"PETSc refuses the options under lsopt_iterative_: {_translate(error)}"
            ) from None
        try:
            self.ksp.setUp()
        except PETSc.Error as error:
            raise _failure_to_factor(error) from None
        entries = _HIERARCHY * self.operator.getInfo()["nz_used"] + _RESTART * self.b.getSize()
        self.nbytes = int(entries) * (np.dtype(PETSc.ScalarType).itemsize + 4)

    def _apply(self, transposed: bool) -> None:
        self.ksp.setTolerances(self.tolerances[transposed])
        try:
            (self.ksp.solveTranspose if transposed else self.ksp.solve)(self.b, self.x)
        except PETSc.Error as error:
            raise _failure_to_factor(error) from None
        size = self.b.norm()
        self.b.scale(-1)
        (self.operator.multTransposeAdd if transposed else self.operator.multAdd)(self.x, self.b, self.b)
        if not self.b.norm() <= _SLACK * self.tolerances[transposed] * size:
            raise np.linalg.LinAlgError("the iterative solver stalls")


class _LU(_Solver):
    def __init__(
        self, matrix: Matrix, comm: Any, package: str, room: int = _ROOMS[0], threshold: float | None = None
    ) -> None:
        super().__init__(matrix, comm)
        self.pc = PETSc.PC().create(comm)
        self._destroy_with(self.pc)
        self.pc.setOptionsPrefix(_PREFIX)
        self.pc.setOperators(self.operator)
        self.pc.setType(PETSc.PC.Type.LU)
        self.pc.setFactorSolverType(package)
        try:
            if package == "mumps":
                _tune_mumps(self.pc, room, threshold)
            elif package == "petsc":
                self.pc.setFactorPivot(zeropivot=np.finfo(float).tiny)  # The default has units.
            self.pc.setFromOptions()
            self.pc.setUp()
        except PETSc.Error as error:
            raise _failure_to_factor(error) from None
        factors = self.pc.getFactorMatrix()
        entries = _mumps_entries(factors) if package == "mumps" else factors.getInfo()["nz_used"]
        self.nbytes = int(entries) * (np.dtype(PETSc.ScalarType).itemsize + 4)

    def _apply(self, transposed: bool) -> None:
        (self.pc.applyTranspose if transposed else self.pc.apply)(self.b, self.x)


def _failure_to_factor(error: Any) -> Exception:
    is_full = error.ierr == _OUT_OF_MEMORY
    return _translate(error) if is_full else np.linalg.LinAlgError(f"PETSc error {error.ierr}")


def _unpivoted(matrix: Matrix, comm: Any) -> Factors:
    """PETSc's own LU. It declines a saddle point, and a complex matrix whose real form would cost double."""
    if not matrix.diagonal().all() or (np.iscomplexobj(matrix) and not COMPLEX_BUILD):
        raise np.linalg.LinAlgError("SuperLU suits this matrix better")
    return _LU(matrix, comm, "petsc")


def _tune_mumps(pc: Any, room: int, threshold: float | None) -> None:
    pc.setFactorSetUpSolverType()
    factors = pc.getFactorMatrix()
    factors.setOptionsPrefix(_PREFIX)  # Made this early, it inherits none.
    factors.setMumpsIcntl(14, room)
    if threshold is not None:
        factors.setMumpsCntl(1, threshold)


def _roomy_mumps(matrix: Matrix, comm: Any, threshold: float | None) -> Factors:
    """Factor with ever more workspace, since a group has no other solver to turn to."""
    for room in _ROOMS:
        with suppress(_CrampedError):
            return _LU(matrix, comm, "mumps", room, threshold)
    raise SolverError("MUMPS had to delay too many pivots for its workspace: try --group-size 1")


def _real_form(matrix: Matrix) -> Matrix:
    a, b = matrix.data.real, matrix.data.imag
    blocks = np.stack([a, -b, b, a], axis=1).reshape(-1, 2, 2)
    shape = 2 * matrix.shape[0], 2 * matrix.shape[1]
    return sparse.bsr_array((blocks, matrix.indices, matrix.indptr), shape=shape).tocsr()


def _to_petsc(x: Array) -> Array:
    return x if COMPLEX_BUILD else np.ascontiguousarray(x).view(float)


def _mumps_entries(factors: Any) -> int:
    """The size of the factors. PETSc raises nothing when MUMPS fails, so INFOG(1) is read here."""
    code, entries = factors.getMumpsInfog(1), factors.getMumpsInfog(29)
    if code in (-5, -7, -13):
        raise MemoryError("MUMPS could not allocate the factors")
    if code in (-8, -9, -17, -20):
        raise _CrampedError
    if code < 0:  # −6 and −10 mean a singular matrix.
        raise np.linalg.LinAlgError(f"MUMPS stopped with INFOG(1) = {code}")
    return entries if entries >= 0 else -entries * 10**6  # A negative count is in millions.


def _translate(error: Any) -> Exception:
    if getattr(error, "ierr", None) == _OUT_OF_MEMORY:
        return MemoryError("PETSc ran out of memory")
    return SolverError(f"SLEPc failed: {' '.join(str(error).split())}")


def _destroy(*handles: Any) -> None:
    for handle in handles:
        handle.destroy()
