"""Run from the project's root as `python -m tools.checks`. It prints a line for each finding."""

import sys
from collections.abc import Iterator
from pathlib import Path

from tools.checks import c_layers, circles, operators, privacy

PACKAGES = ("macstack", "firmware_sim", "tools")
OTHER_FOLDERS = ("tests", "examples")  # Only the rule on operators holds in these.
C_SUFFIXES = (".c", ".h", ".cpp", ".ino")
C_CORE = Path("firmware_sim/core")


def _findings_in(path: Path) -> Iterator[tuple[int, str]]:
    if path.suffix in C_SUFFIXES:
        yield from operators.mixed_in_c(path.read_text(encoding="utf-8"))
    elif path.suffix == ".py":
        source = path.read_text(encoding="utf-8")
        yield from operators.mixed_in_python(source)
        if path.parts[0] in PACKAGES:
            yield from privacy.foreign_members(source)


def main() -> int:
    findings = []
    for folder in (*PACKAGES, *OTHER_FOLDERS):
        for path in sorted(Path(folder).rglob("*")):
            for line, problem in sorted(_findings_in(path)):
                findings.append(f"{path}:{line}: {problem}")
    if circle := circles.find_circle(PACKAGES):
        findings.append(f"imports go in a circle: {' -> '.join(circle)}")
    findings += c_layers.findings(C_CORE)
    for finding in findings:
        print(finding)
    return 1 if findings else 0


if __name__ == "__main__":
    sys.exit(main())
