"""From a finite-element model to a damped structure, with margins. See docs/footbridge.md."""

import numpy as np
from matplotlib.figure import Figure
from scipy import sparse
from scipy.sparse.linalg import spsolve

import lsopt

SPAN, BENDING_STIFFNESS, MASS_PER_METRE = 40.0, 6e9, 1500.0  # SI units
ELEMENTS = 40


def assemble():
    """Stands in for your finite-element program: M, K, and a row that reads each node's deflection."""
    h, size = SPAN / ELEMENTS, 2 * ELEMENTS + 2
    m = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]])
    k = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
    M, K = np.zeros((2, size, size))
    for i in range(0, size - 2, 2):  # Each node has a deflection, and a slope times h.
        M[i : i + 4, i : i + 4] += m * MASS_PER_METRE * h / 420
        K[i : i + 4, i : i + 4] += k * BENDING_STIFFNESS / h**3
    free = np.delete(np.arange(size), [0, size - 2])  # Both ends rest on supports.
    return sparse.csc_array(M[free][:, free]), sparse.csc_array(K[free][:, free]), np.eye(size)[::2, free]


def describe(name, design):
    margins = design.margins
    print(
        f"{name}: stable {design.stable}, abscissa {design.abscissa:.2f},"
        f" gain {margins.gain[0]:.2f} to {margins.gain[1]:.2f}, phase {margins.phase:.0f}°"
    )


M, K, node = assemble()
forces, sensors = 1000 * node[[12, 26]].T, node[[13, 27]]  # In kN and m/s.
plant = lsopt.Plant.second_order(M, None, K, forces, Cv=sensors, rayleigh=(0.1, 1e-4))
print(f"open loop: abscissa {lsopt.spectrum(plant).abscissa:.3f}")

fastest = lsopt.stabilize(plant, max_gain=100)
describe("fastest", fastest)

robust = lsopt.stabilize(plant, max_gain=100, margin=0.8, out="runs/bridge", overwrite=True)
describe("robust", robust)
lsopt.export(robust, "runs/bridge/gain.mat", overwrite=True)

# The figure is computed from M, K and the gain alone. Feedback of velocities subtracts from the damping.
hertz = np.geomspace(1, 25, 700)
damping = 0.1 * M + 1e-4 * K
added = sparse.csc_array(-forces @ robust.controller.D @ sensors)
axes = Figure((7, 3), layout="constrained").add_subplot()
for name, D, colour in (("open loop", damping, "C1"), ("robust design", damping + added, "C0")):
    shaking = [abs(w**2 * node[10] @ spsolve(K + 1j * w * D - w**2 * M, node[10])) for w in 2 * np.pi * hertz]
    axes.loglog(hertz, 1000 * np.array(shaking), colour, label=name)
axes.set(
    xlabel="frequency (Hz)", ylabel="acceleration (m/s² per kN)", title="Shaking at a quarter of the span"
)
axes.set(xlim=(1, 25), ylim=(2e-3, 10))
axes.set_xticks([1, 2, 5, 10, 20], ["1", "2", "5", "10", "20"])
axes.legend()
axes.figure.savefig("runs/footbridge.png", dpi=120)
