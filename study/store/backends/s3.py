"""A store in an S3 bucket. Keys, region and endpoint come from the usual AWS environment and files."""

import contextlib
import functools
import re
from collections.abc import Callable, Iterator

import boto3

from mppilab.study.errors import MppilabError
from mppilab.study.store.backends.base import LOCK, Backend
from mppilab.study.store.backends.lease import Lease, Version
from mppilab.study.store.backends.s3_requests import Dialect, Objects, Retries, without_conditions

# How long an operation is tried again. A writer has hours of work behind it, and a reader has a person waiting.
WRITER_SECONDS, READER_SECONDS = 900.0, 60.0
# Both are below the lease, so that a request that hangs does not cost a writer its lock.
REQUEST_SECONDS, BEAT_REQUEST_SECONDS = 8.0, 2.0


class BucketLease(Lease):
    def __init__(self, objects: Objects, location: str, busy: Callable[[], MppilabError]) -> None:
        super().__init__(busy)
        self._objects, self._location = objects, location

    def read(self) -> Version | None:
        return self._objects.read(LOCK)

    def swap(self, old: Version | None, content: bytes) -> Version | None:
        """Writes the lock only if it is still `old`.

        The first write over an existing lock also finds out whether the service wants its tag quoted.
        """
        dialect = self._objects.dialect
        if old is None or dialect.is_proven:
            return self._objects.swap(LOCK, old, content)
        for quotes in (True, False):
            dialect.quotes = quotes
            if new := self._objects.swap(LOCK, old, content):
                dialect.is_proven = True
                return new
            if self.read() != old:  # it was right to refuse
                return None
        raise without_conditions(self._location)

    def remove(self) -> None:
        self._objects.delete(LOCK)

    def check_conditions(self) -> None:
        """Tries a write that must succeed and two that must fail, while the lock is held."""
        self.confirm(now=True)
        if any(self.swap(old, self.next_content()) for old in (None, Version(b"", f'"{"0" * 32}"'))):
            raise without_conditions(self._location)


class S3Backend(Backend):
    threads = 32
    is_remote = True

    def __init__(self, location: str) -> None:
        bucket, _, prefix = re.sub("^[^/]*/+", "", location).partition("/")
        prefix = f"{prefix.strip('/')}/" if prefix.strip("/") else ""
        self.location = f"s3://{bucket}/{prefix}".rstrip("/")
        self._retries = Retries(self.location, bucket, READER_SECONDS)
        self._connect = functools.partial(Objects, self._retries.of(boto3.Session), bucket, prefix, Dialect())
        self.objects = self._retries.of(lambda: self._connect(REQUEST_SECONDS, self.threads + 2))

    @functools.cached_property
    def lease(self) -> BucketLease:
        return BucketLease(self._connect(BEAT_REQUEST_SECONDS, 2), self.location, self.busy)

    def _read(self, key: str) -> Version | None:
        return self._retries.of(lambda: self.objects.read(key))

    def get(self, key: str) -> bytes | None:
        found = self._read(key)
        return found.content if found else None

    def put(self, key: str, content: bytes) -> None:
        self.update(key, lambda _: content)

    def update(self, key: str, change: Callable[[bytes | None], bytes]) -> None:
        """Changes an object with a conditional write.

        A writer that stalled past its lease then cannot undo its successor's work.
        """
        old = self._read(key)
        changed = change(old.content if old else None)
        # A second try loses to the first, if only the first's reply was lost.
        if not self._as_writer(lambda: self.objects.swap(key, old, changed)) and self.get(key) != changed:
            raise self.busy()

    def delete(self, key: str) -> None:
        self._as_writer(lambda: self.objects.delete(key))

    def _as_writer(self, request: Callable[[], object]) -> object:
        def attempt() -> object:
            self.lease.confirm()
            return request()

        return self._retries.of(attempt)

    def sync(self) -> None:
        """Does nothing, since an acknowledged put is already durable."""

    def listing(self) -> Iterator[str]:
        token = None
        while True:
            keys, token = self._retries.of(functools.partial(self.objects.page, token))
            yield from (key for key in keys if key and not key.endswith("/"))
            if not token:
                return

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        self._retries.of(lambda: self.lease.acquire())
        with self.lease.kept():
            self._retries.of(self.lease.check_conditions)
            self._retries.seconds = WRITER_SECONDS
            try:
                yield
            finally:
                self._retries.seconds = READER_SECONDS
