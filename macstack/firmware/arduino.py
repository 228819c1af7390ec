"""Makes the Arduino library from the C core."""

import re
import shutil
from importlib.metadata import version
from pathlib import Path

NAME = "Macstack"
TEST_SKETCH = "ports/arduino/examples/TestDevice/TestDevice.ino"

_MANIFESTS = ("library.properties", "library.json")
_CORE_HEADER = """\
/* The whole core. `macstack firmware arduino` writes this file, and Macstack.h includes it.
 *
 * The sources end in .inc, or the IDE would compile them too, without the sketch's settings. The
 * core's own macros are hidden from the sketch, and the sketch's from the core.
 */
"""


def write_library(sources: Path, out: Path) -> Path:
    """`sources` has `core` and `ports`. Returns the library's folder, which must not exist."""
    library = out / NAME
    without_simulator = shutil.ignore_patterns("simulator", "simulator.c")
    shutil.copytree(sources / "ports/arduino", library, ignore=without_simulator)
    for name in _MANIFESTS:
        manifest = library / name
        manifest.write_bytes(
            manifest.read_bytes().replace(b"VERSION", version("macstack").encode())
        )

    core = library / "src/core"
    core.mkdir()
    for header in sources.glob("core/*.h"):
        shutil.copy(header, core)
    for source in sources.glob("core/*.c"):
        shutil.copy(source, core / f"{source.stem}.inc")
    (library / "src/MacstackCore.h").write_text(_core_header(core))
    return library


def write_zip(library: Path) -> Path:
    """For the IDE's "Add .ZIP Library"."""
    shutil.make_archive(str(library), "zip", library.parent, library.name)
    return library.with_suffix(".zip")


def _core_header(core: Path) -> str:
    text = "".join(path.read_text("utf-8", "replace") for path in core.iterdir())
    macros = sorted(set(re.findall(r"(?m)^#define (?!MACSTACK_|macstack_)(\w+)", text)))
    lines = [f'#pragma push_macro("{macro}")\n#undef {macro}' for macro in macros]
    lines += [f'#include "core/{path.name}"' for path in sorted(core.glob("*.inc"))]
    lines += [f'#pragma pop_macro("{macro}")' for macro in macros]
    return _CORE_HEADER + "\n".join(lines) + "\n"
