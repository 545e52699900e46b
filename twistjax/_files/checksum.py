"""A SHA-256 checksum at the end of an HDF5 file, since HDF5 itself checks none of an array's values.

Readers ignore what follows the length that the file's superblock states, so the file stays ordinary NetCDF. The
checksum covers every byte, and is verified before HDF5 parses any, because damage can crash that or make it hang.
"""

import hashlib
import os
from typing import BinaryIO

_LABEL = b"twistjax sha256:"
_TRAILER = len(_LABEL) + hashlib.sha256().digest_size
_BLOCK = 2**20
# By the superblock's version, where it holds the file's length (HDF5 File Format Specification, section II.A).
_PLACE_OF_LENGTH = {0: 40, 1: 44, 2: 28, 3: 28}


def append_checksum(path: os.PathLike) -> None:
    """To a finished file."""
    with open(path, "rb+") as file:
        file.write(_trailer_for(file, file.seek(0, os.SEEK_END)))


def is_damaged(file: BinaryIO) -> bool:
    """Whether the file has a checksum that does not match. Older files have none, nor have those saved by others."""
    length = file.seek(0, os.SEEK_END) - _TRAILER
    file.seek(max(length, 0))
    trailer = file.read()
    # Either sign will do, since the damage may have hit the other.
    has_checksum = trailer.startswith(_LABEL) or length == _stated_length(file)
    return has_checksum and trailer != _trailer_for(file, length)


def _stated_length(file: BinaryIO) -> int | None:
    file.seek(0)
    superblock = file.read(64).ljust(64, b"\0")
    place = _PLACE_OF_LENGTH.get(superblock[8])
    return None if place is None else int.from_bytes(superblock[place : place + 8], "little")


def _trailer_for(file: BinaryIO, length: int) -> bytes:
    """For the first `length` bytes, after which the file is left."""
    digest = hashlib.sha256()
    file.seek(0)
    for start in range(0, length, _BLOCK):
        digest.update(file.read(min(_BLOCK, length - start)))
    return _LABEL + digest.digest()
