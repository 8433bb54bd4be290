"""A store in an S3 bucket. Keys, region and endpoint come from the usual AWS environment and files."""

import contextlib
import re
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from typing import Any

import boto3
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError, NoCredentialsError, ParamValidationError

from mppilab.study.errors import InputError, MppilabError
from mppilab.study.store.backends.base import LOCK, Backend

# A writer rewrites its lock every beat. A lock that stands still for a whole lease is a dead writer's.
BEAT_SECONDS = 1.0
LEASE_SECONDS = 10.0

_LOST_RACE = ("PreconditionFailed", "ConditionalRequestConflict", "NoSuchKey")
_REFUSED = ("AccessDenied", "InvalidAccessKeyId", "SignatureDoesNotMatch", "ExpiredToken", "InvalidToken", "403")


class S3Backend(Backend):
    threads = 32

    def __init__(self, location: str) -> None:
        self._bucket, _, prefix = re.sub("^[^/]*/+", "", location).partition("/")
        self._prefix = f"{prefix.strip('/')}/" if prefix.strip("/") else ""
        self.location = f"s3://{self._bucket}/{self._prefix}".rstrip("/")
        config = Config(max_pool_connections=self.threads + 2, connect_timeout=5, retries={"mode": "standard"})
        with self._explained():
            self._client = boto3.session.Session().client("s3", config=config)
        self._lease: str | None = None  # the lock's tag, while this is the writer
        self._renewed = 0.0
        self._renewing = threading.Lock()

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        """The service's own messages are left out, since some quote the key."""
        try:
            yield
        except NoCredentialsError:
            fix = "Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE."
            raise InputError(f"there are no AWS credentials for {self.location}. {fix}") from None
        except ClientError as error:
            code = error.response["Error"].get("Code")
            if code == "NoSuchBucket":
                raise InputError(f"there is no bucket {self._bucket!r}. Create it, or check the name.") from None
            if code in _REFUSED:
                fix = "The credentials need to get, put, delete and list under that prefix."
                raise InputError(f"S3 refused access to {self.location} ({code}). {fix}") from None
            raise MppilabError(f"S3 failed on {self.location} ({code}). What was stored is safe; try again.") from None
        except ParamValidationError:
            raise InputError(f"{self._bucket!r} is not a bucket's name. Write s3://bucket/prefix.") from None
        except BotoCoreError as error:
            raise MppilabError(f"cannot reach {self.location}: {error}. Check the network and AWS settings.") from None

    def _at(self, key: str) -> dict[str, str]:
        return {"Bucket": self._bucket, "Key": self._prefix + key}

    def _read(self, key: str) -> tuple[bytes | None, str | None]:
        with self._explained():
            try:
                response = self._client.get_object(**self._at(key))
            except self._client.exceptions.NoSuchKey:
                return None, None
            return response["Body"].read(), response["ETag"]

    def _replace(self, key: str, content: bytes, tag: str | None) -> str | None:
        """Writes only if the object still has this tag, or is still absent. Returns the new tag if so."""
        condition: dict[str, Any] = {"IfMatch": tag} if tag else {"IfNoneMatch": "*"}
        with self._explained():
            try:
                return self._client.put_object(**self._at(key), Body=content, **condition)["ETag"]
            except ClientError as error:
                if error.response["Error"].get("Code") not in _LOST_RACE:
                    raise
        found, tag = self._read(key)  # a retry may have lost to its own first attempt
        return tag if found == content else None

    def get(self, key: str) -> bytes | None:
        return self._read(key)[0]

    def put(self, key: str, content: bytes) -> None:
        self.update(key, lambda _: content)

    def update(self, key: str, change: Callable[[bytes | None], bytes]) -> None:
        """Conditional, so that a writer that stalled past its lease cannot undo its successor's work."""
        content, tag = self._read(key)
        changed = change(content)
        self._renew(older_than=LEASE_SECONDS / 2)
        if not self._replace(key, changed, tag):
            raise self.busy()

    def delete(self, key: str) -> None:
        self._renew(older_than=LEASE_SECONDS / 2)
        with self._explained():
            self._client.delete_object(**self._at(key))

    def sync(self) -> None:
        """An acknowledged put is already durable."""

    def listing(self) -> Iterator[str]:
        with self._explained():
            for page in self._client.get_paginator("list_objects_v2").paginate(
                Bucket=self._bucket, Prefix=self._prefix
            ):
                keys = (each["Key"].removeprefix(self._prefix) for each in page.get("Contents", ()))
                yield from (key for key in keys if key and not key.endswith("/"))

    def _renew(self, older_than: float) -> None:
        with self._renewing:
            if self._lease and (now := time.monotonic()) - self._renewed >= older_than:
                self._lease, self._renewed = self._replace(LOCK, uuid.uuid4().bytes, self._lease), now
            if not self._lease:
                raise self.busy()

    def _acquire(self) -> None:
        """Watches the lock rather than reading a time from it, so that clocks need not agree."""
        tag = self._read(LOCK)[1]
        deadline = time.monotonic() + LEASE_SECONDS
        while tag and time.monotonic() < deadline:
            time.sleep(BEAT_SECONDS / 2)
            seen, tag = tag, self._read(LOCK)[1]
            if tag not in (seen, None):
                raise self.busy()
        self._renewed = time.monotonic()
        self._lease = self._replace(LOCK, uuid.uuid4().bytes, tag)
        if not self._lease:
            raise self.busy()

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        self._acquire()
        finished = threading.Event()

        def beat() -> None:
            while not finished.wait(BEAT_SECONDS):
                with contextlib.suppress(MppilabError):  # the next write meets the same trouble, and reports it
                    self._renew(older_than=0)

        heart = threading.Thread(target=beat, daemon=True)
        heart.start()
        try:
            yield
        finally:
            finished.set()
            heart.join()
            with contextlib.suppress(MppilabError):
                self.delete(LOCK)
            self._lease = None
