"""From a store's path or address to its backend."""

import os
import re

from mppilab.study.errors import InputError
from mppilab.study.store.backends.base import Backend
from mppilab.study.store.backends.local import LocalBackend

Location = str | os.PathLike[str]


def is_s3(location: Location) -> bool:
    """Whether the location is on S3. Raises InputError for one that no store can have."""
    text = os.fspath(location)
    if not text.strip():
        raise InputError("the store's path is empty. Give a folder, or s3://bucket/prefix.")
    if not (scheme := re.match(r"([a-zA-Z][a-zA-Z0-9+]+):/", text)):
        return False
    if scheme[1].lower() != "s3":
        raise InputError(f"a store cannot be on {scheme[1]}://. Give a folder, or s3://bucket/prefix.")
    if not re.fullmatch(r"[^/]*/+[\w.-]+(/[^?]*)?", text):  # not echoed, since it may hold a key
        raise InputError("write an S3 store as s3://bucket/prefix. Keys belong in the AWS environment or files.")
    return True


def open_backend(location: Location) -> Backend:
    if is_s3(location):
        from mppilab.study.store.backends.s3 import S3Backend  # boto3 is slow to import

        return S3Backend(os.fspath(location))
    return LocalBackend(os.fspath(location))
