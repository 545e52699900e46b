"""Which command wrote a file, so that no other command's result is replaced unasked."""

import itertools
import re
from pathlib import Path

MARK = "twistjax_command"  # the attribute of a NetCDF file, and the text entry of a PNG, that names the command
_HEAD = 4096  # bytes
# The formats that have no room for a mark are known by how each command begins them.
_BEGINNINGS = {
    "fit": rb'\{\s*"format_version"[^{]*"parameters"|<!doctype html>[^{]*<title>Fit of |'
    rb"# A [\w-]+ fitted to|t,[^\n]*_fitted",
    "analyze": rb'\{\s*"format_version".*"twistjax_version".*"regime"|<!doctype html>.*<title>[^<:]+ analysis',
    "basins": rb"(\w+,)*label,outcome",
    "chart": rb"[^\n]*,stable_orbits,found,undecided",
    "diagram": rb"branch,[^\n]*,periods,symmetric,error,bifurcation",
    "simulate": rb"t,x,y,theta,[^\n]*\bpower\b|GIF89a\xc2\x01\xc2\x01",  # an animation is 450 pixels square
    "sweep": rb"[^\n]*,mean_v,[^\n]*spectral_radius,stable,error,status,ok",
    "optimize": rb"# A [\w-]+ optimised for",
}


def maker(file: Path) -> str | None:
    """The command, or None if the file is someone else's, cannot be read, or has no mark."""
    try:
        with open(file, "rb") as stream:
            head = stream.read(_HEAD)
        if head.startswith(b"\x89HDF"):
            import h5py

            with h5py.File(file, "r", locking=False) as data:
                head = f"{MARK}\0{data.attrs.get(MARK)}\0".encode()
    except (OSError, KeyError, RuntimeError, ValueError):
        return None
    if mark := re.search(MARK.encode() + rb"\0(" + "|".join(_BEGINNINGS).encode() + rb")", head):
        return mark[1].decode()
    return next((command for command, start in _BEGINNINGS.items() if re.match(start, head, re.DOTALL)), None)


def keep_aside(file: Path, command: str) -> str | None:
    """Rename a file that this command is about to replace and did not write. Returns a sentence that says so."""
    if not file.is_file() or (other := maker(file)) == command:
        return None
    stem = f"{file.stem}-{other or 'kept'}"
    names = itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))
    kept = next(path for path in map(file.with_stem, names) if not path.exists() and not path.is_symlink())
    file.rename(kept)
    held = f"a result of `twistjax {other}`" if other else "something else"
    return f"{file} held {held}, which is now {kept}."
