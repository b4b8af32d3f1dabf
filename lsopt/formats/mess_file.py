"""Give the fields of M-M.E.S.S.'s struct `eqn` the names that they have in any other file.

Its first-order plant is A_, E_, B and C. Its structure is M_, K_ and the damping E_, with the B and C of a
first-order form.
"""

from dataclasses import replace

from scipy import sparse

from lsopt.formats.reading import Reading
from lsopt.formats.variables import Group, Stored, Variables, nearest, read
from lsopt.model.errors import InputError
from lsopt.model.matrices import Matrix, as_matrix


def with_plain_names(variables: Variables, reading: Reading) -> Variables:
    """Of a file that has no A. One without such a struct is left as it is."""
    eqn = nearest(variables, _is_equation, "an equation of M-M.E.S.S.")
    if not _is_equation(eqn):
        return variables
    if _flag(eqn, "haveUV"):
        raise InputError(
            "haveUV is set, so the plant's matrix is A_ + U*V'; save that sum as A_, and clear it"
        )
    plain = _first_order(eqn, reading) if "A_" in eqn else _second_order(eqn)
    if eqn is variables:
        return plain
    beside = {name: variable for name, variable in variables.items() if isinstance(variable, Stored)}
    return beside | {"eqn": Group("a MATLAB struct", lambda: plain)}


def _is_equation(scope: Variables) -> bool:
    return "A_" in scope or {"M_", "K_"} <= scope.keys()


def _first_order(eqn: Variables, reading: Reading) -> Variables:
    plain = {
        {"A_": "A", "E_": "E"}.get(name, name): own
        for name, own in eqn.items()
        if name != "E" or "E_" not in eqn
    }
    if _flag(eqn, "haveE") is False and "E_" in eqn:
        del plain["E"]
        reading.warn("the file's E_ is ignored, since its haveE is 0")
    return plain


def _second_order(eqn: Variables) -> Variables:
    if "G_" in eqn:
        raise InputError("G_ constrains the structure; save the first-order A_ and E_, with the multipliers")
    plain = dict(eqn)
    if "E_" in eqn and "damping" not in eqn:
        plain["damping"] = plain.pop("E_")
        if "D" in plain and "D22" not in plain:
            plain["D22"] = plain.pop("D")
    if isinstance(B := eqn.get("B"), Stored):
        plain["B"] = replace(B, read=lambda: _forces(B.read(), read(eqn, "K_", "K").shape[0]), shape=None)
    return plain


def _forces(B: Matrix, n: int) -> Matrix:
    """One first-order form has the forces in its lower half, and the other in its upper half."""
    if B.ndim != 2 or B.shape[0] != 2 * n:
        return B
    B = sparse.csr_array(as_matrix("B", B))
    upper, lower = B[:n], B[n:]
    if upper.nnz and lower.nnz:
        raise InputError(
            f"B has entries in both halves, so its form is not known; give the {n} rows of forces"
        )
    return upper + lower


def _flag(eqn: Variables, name: str) -> bool | None:
    return bool(abs(as_matrix(name, read(eqn, name, name))).sum()) if name in eqn else None
