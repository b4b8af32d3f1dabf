"""The wheel. `scripts/check_package` goes on to install it, and a git URL, in clean environments."""

import shutil
import subprocess
import sys
import zipfile

from test_layout import ROOT, SOURCES, parts_of


def test_the_wheel_holds_every_module_under_one_name(tmp_path):
    for folder in ("lsopt", "delay", "problems"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    build = "from setuptools import build_meta; build_meta.build_wheel('dist')"
    subprocess.run([sys.executable, "-P", "-c", build], cwd=tmp_path, check=True, capture_output=True)
    names = zipfile.ZipFile(next((tmp_path / "dist").glob("*.whl"))).namelist()
    assert {name.split("/")[0] for name in names if ".dist-info/" not in name} == {"lsopt"}
    assert {"/".join(["lsopt", *parts_of(path)]) + ".py" for path in SOURCES} <= set(names)
    assert "lsopt/py.typed" in names and any(name.endswith("/LICENSE") for name in names)
