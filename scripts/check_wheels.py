"""Checks that the dependencies resolve to wheels on each supported system. It needs uv, and installs nothing.

An installer takes the newest version that is allowed, and builds it from source if it has no wheel. So this
resolves the versions for all systems at once, and looks among each one's files for a wheel that fits.

    python scripts/check_wheels.py [PYPROJECT]
"""

import subprocess
import sys
import tomllib
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from packaging import tags
from packaging.markers import Marker
from packaging.utils import parse_wheel_filename

PROJECT = Path(__file__).resolve().parents[1] / "pyproject.toml"
PYTHONS = ((3, 11), (3, 12), (3, 13))
# sys_platform, platform_system and platform_machine, as the markers of requirements read them.
SYSTEMS = {
    "Windows": ("win32", "Windows", "AMD64"),
    "Intel Mac": ("darwin", "Darwin", "x86_64"),
    "Apple silicon": ("darwin", "Darwin", "arm64"),
    "Linux x86-64": ("linux", "Linux", "x86_64"),
    "Linux arm64": ("linux", "Linux", "aarch64"),
}
OLDEST_GLIBC = 28
# The libraries for maps have wheels only for a recent macOS, so the extras are held to that.
OLDEST_MACOS = {"required": 13, "extras": 15}


def resolve(project: Path, scope: str) -> list[dict[str, Any]]:
    words = ["uv", "pip", "compile", "--quiet", "--universal", "--format", "pylock.toml", project.name]
    words += ["--python-version", "{}.{}".format(*PYTHONS[0])]
    if scope == "extras":
        words.append("--all-extras")
    lock = subprocess.run(words, cwd=project.parent, stdout=subprocess.PIPE, text=True, check=True).stdout
    return tomllib.loads(lock)["packages"]


def platform_tags(system: str, scope: str) -> list[str]:
    platform, _, machine = SYSTEMS[system]
    if platform == "win32":
        return ["win_amd64"]
    if platform == "darwin":
        return list(tags.mac_platforms((OLDEST_MACOS[scope], 0), machine))
    numbered = [f"manylinux_2_{minor}_{machine}" for minor in range(OLDEST_GLIBC + 1)]
    return [*numbered, f"manylinux2014_{machine}"]


def without_wheels(
    packages: list[dict[str, Any]], system: str, python: tuple[int, int], scope: str
) -> Iterator[str]:
    version, platforms = "{}.{}".format(*python), platform_tags(system, scope)
    markers = dict(zip(("sys_platform", "platform_system", "platform_machine"), SYSTEMS[system]))
    markers |= {"python_version": version, "python_full_version": f"{version}.0"}
    markers["os_name"] = "nt" if system == "Windows" else "posix"
    interpreter = "cp{}{}".format(*python)
    usable = {
        *tags.cpython_tags(python, [interpreter], platforms),
        *tags.compatible_tags(python, interpreter, platforms),
    }
    for package in packages:
        if "marker" not in package or Marker(package["marker"]).evaluate(markers):
            names = [unquote(wheel["url"].rpartition("/")[2]) for wheel in package.get("wheels", [])]
            if not any(usable & parse_wheel_filename(name)[3] for name in names):
                yield f"{package['name']} {package['version']}"


def main() -> int:
    project = Path(sys.argv[1]).absolute() if sys.argv[1:] else PROJECT
    status = 0
    for scope in OLDEST_MACOS:
        packages = resolve(project, scope)
        for system, python in product(SYSTEMS, PYTHONS):
            if lacking := ", ".join(without_wheels(packages, system, python, scope)):
                print(f"{system}, Python {python[0]}.{python[1]}, {scope}: no wheel of {lacking}")
                status = 1
    if not status:
        print(f"Every dependency has a wheel for: {', '.join(SYSTEMS)}.")
    return status


if __name__ == "__main__":
    sys.exit(main())
