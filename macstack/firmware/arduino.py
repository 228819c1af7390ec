"""Makes the Arduino library from the C core."""

import re
import shutil
from importlib.metadata import version
from pathlib import Path

NAME = "Macstack"
TEST_SKETCH = "ports/arduino/examples/TestDevice/TestDevice.ino"

_MANIFESTS = ("library.properties", "library.json")
_WRITTEN = "`macstack firmware arduino` writes this file, and Macstack.h includes it."
_CORE_HEADER = f"""\
/* The whole core. {_WRITTEN}
 *
 * The sources end in .inc, or the IDE would compile them too, without the sketch's settings.
 */
"""
_HIDING = f"/* Keeps the sketch's macros and the library's names apart.\n * {_WRITTEN} */\n"

# Comments, strings, and the names of system headers.
_NOT_CODE = re.compile(r'(?s)/\*.*?\*/|//[^\n]*|"(?:\\.|[^"\\])*"|#include <.*?>')
# A name that a sketch could have as a macro.
_NAME = re.compile(r"\b(?!MACSTACK_|macstack_|_)[A-Za-z]\w*")
# The place in front of a definition such as `bool macstack_poll(macstack_node *node) {`.
_EXTERNAL_FUNCTION = re.compile(r"(?m)^(?!static|typedef)(?=\w[^;(\n]*\bmacstack_\w+\([^;{]*\{)")

# The names that the library takes from C++ or from a board's core, where any may be a macro.
_BORROWED = re.compile(
    r"defined|bool|true|false|NULL|nullptr|size_t|u?int\d+_t|UINT\d+_(C|MAX)|assert|malloc"
    r"|F|HIGH|LOW|OUTPUT|Stream|pinMode|digitalWrite|micros|millis|yield|random"
    r"|ARDUINO\w*|RAMSTART|RAMEND|SERIAL_RX_BUFFER_SIZE|RANDOM_REG32|esp_random|rp2040"
    r"|void|char|int|long|unsigned|const|static|inline|extern|struct|union|enum|typedef|sizeof"
    r"|if|else|for|while|do|switch|case|default|break|continue|return|auto|decltype|this"
    r"|class|public|protected|private|virtual|override|explicit|template|namespace|using"
)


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
        # Several files of a sketch can then include it.
        inline = _EXTERNAL_FUNCTION.sub("inline ", source.read_text("latin-1"))
        (core / f"{source.stem}.inc").write_text(inline, "latin-1")
    _write_headers(library / "src")
    return library


def write_zip(library: Path) -> Path:
    """For the IDE's "Add .ZIP Library"."""
    shutil.make_archive(str(library), "zip", library.parent, library.name)
    return library.with_suffix(".zip")


def _write_headers(folder: Path) -> None:
    files = [path for path in folder.rglob("*") if path.is_file()]
    code = _NOT_CODE.sub(" ", "".join(path.read_text("latin-1") for path in files))
    names = sorted(name for name in set(_NAME.findall(code)) if not _BORROWED.fullmatch(name))
    hide = [f'#pragma push_macro("{name}")\n#undef {name}\n' for name in names]
    restore = [f'#pragma pop_macro("{name}")\n' for name in names]
    includes = [f'#include "core/{path.name}"\n' for path in sorted(folder.glob("core/*.inc"))]
    (folder / "MacstackHideMacros.h").write_text(_HIDING + "".join(hide))
    (folder / "MacstackRestoreMacros.h").write_text(_HIDING + "".join(restore))
    (folder / "MacstackCore.h").write_text(_CORE_HEADER + "".join(includes))
