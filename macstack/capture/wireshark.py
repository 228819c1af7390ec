"""Puts the dissector and the extcap interface where the installed Wireshark looks."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from macstack.errors import InputError, MacstackError
from macstack.system.programs import missing
from macstack.text import reason

DISSECTOR = Path(__file__).with_name("macstack.lua")
_MARK = "Installed by macstack"
_MACOS_FOLDER = "Applications/Wireshark.app/Contents/MacOS"
_WINDOWS_APP_PATH = r"Software\Microsoft\Windows\CurrentVersion\App Paths\Wireshark.exe"
_EXTCAP = "-P -m macstack.capture.extcap"
_FOLDER_LINE = re.compile(r"^(.+?):\s*\t(.+)$", re.MULTILINE)  # a name, a colon, a tab, a path


def _find_tshark() -> str:
    """On Windows and macOS, Wireshark's installer leaves it off the PATH."""
    for folder in [None, *_installation_folders()]:
        if tshark := shutil.which("tshark", path=folder):
            return tshark
    raise MacstackError(missing("tshark"))


def _installation_folders() -> list[str]:
    if sys.platform != "win32":
        return [f"/{_MACOS_FOLDER}", str(Path.home() / _MACOS_FOLDER)]
    import winreg

    folders = [os.path.expandvars(r"%ProgramFiles%\Wireshark")]
    with suppress(OSError):  # The installer notes where the user has put it.
        program = winreg.QueryValue(winreg.HKEY_LOCAL_MACHINE, _WINDOWS_APP_PATH)
        folders.insert(0, str(Path(program).parent))
    return folders


def _folders() -> tuple[Path, Path]:
    """Wireshark's folders for Lua plugins and for extcap programs."""
    argv = [_find_tshark(), "-G", "folders"]
    listing = subprocess.run(argv, capture_output=True, encoding="utf-8", errors="replace").stdout
    found = {name.lower(): path for name, path in _FOLDER_LINE.findall(listing)}
    if "personal lua plugins" not in found:
        raise MacstackError("this Wireshark was built without Lua, so it cannot load the dissector")
    # Before 4.2, tshark does not list the personal extcap folder that it reads.
    extcap = found.get("personal extcap path") or f"{found['personal configuration']}/extcap"
    return Path(found["personal lua plugins"]), Path(extcap)


def _files() -> dict[Path, str]:
    """The text of each file to install."""
    lua, extcap = _folders()
    files = {lua / DISSECTOR.name: f"-- {_MARK}\n{DISSECTOR.read_text(encoding='utf-8')}"}
    if sys.platform == "win32":
        files[extcap / "macstack.bat"] = _batch_file()
    else:
        files[extcap / "macstack"] = _shell_script()
    return files


def _shell_script() -> str:
    return f'#!/bin/sh\n# {_MARK}\nexec {shlex.quote(sys.executable)} {_EXTCAP} "$@"\n'


def _batch_file() -> str:
    """Code page 65001 is UTF-8, for a path with a user's name in it."""
    python = sys.executable.replace("%", "%%")
    return f'@echo off\nrem {_MARK}\nchcp 65001 >nul\n"{python}" {_EXTCAP} %*\n'


def _is_ours(path: Path) -> bool:
    return path.is_file() and _MARK.encode() in path.read_bytes()[:100]


def install() -> list[Path]:
    files = _files()
    try:
        for path in files:
            if path.exists() and not _is_ours(path):
                raise InputError(f"{path} exists and was not installed by macstack; move it away")
        for path, text in files.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text, encoding="utf-8")
            path.chmod(0o644 if path.suffix == ".lua" else 0o755)
    except OSError as error:
        raise MacstackError(f"cannot write {error.filename}: {reason(error)}") from None
    return list(files)


def uninstall() -> list[Path]:
    ours = [path for path in _files() if _is_ours(path)]
    for path in ours:
        path.unlink()
    return ours
