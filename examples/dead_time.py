"""A PID for a loop with dead time, and the dead times that it survives. See docs/dead-time.md."""

from pathlib import Path

import lsopt

# 2 exp(−8 s) / ((20 s + 1) (5 s + 1)), in seconds.
plant = lsopt.Plant(A=[[-1 / 20, 0], [1 / 5, -1 / 5]], B=[[2 / 20], [0]], C=[[0, 1]], input_delay=8)

design = lsopt.stabilize(plant, pid_filter=1, max_gain=10, starts=1)
pid = design.pid
print(f"stable {design.stable}, check {design.check}, abscissa {design.abscissa:.2f}")
print(f"Kp {pid.Kp.item():.2f}, Ki {pid.Ki.item():.3f}, Kd {pid.Kd.item():.1f}")

Path("runs").mkdir(exist_ok=True)
found = lsopt.delay_margin(plant, controller=design, up_to=40, plot="runs/dead-time.png")
for least, most in found.windows:
    print(f"stable for dead times from {least:.0f} to {most:.0f} s")
