"""Single requests to S3, and what to do when one fails: try the whole operation again, or say why not."""

import base64
import hashlib
import random
import threading
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import boto3
import urllib3.exceptions
from botocore import exceptions
from botocore.config import Config
from botocore.parsers import ResponseParserError

from mppilab.study.errors import InputError, MppilabError, MppilabWarning
from mppilab.study.store.backends.lease import Version

Result = TypeVar("Result")

_WARN_SECONDS = 10.0
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.1, 5.0
_UNREACHED_SECONDS = 3.0  # for an address that has never answered, and is more likely wrong than down

_REFUSED = ("AccessDenied", "InvalidAccessKeyId", "ExpiredToken", "InvalidToken", "403")
# A bare 404 has lost the body that says whether the key or the bucket is missing.
_PASSING_CODES = ("RequestTimeout", "IncompleteBody", "BadDigest", "SlowDown", "404")
_PASSING_STATUSES = (408, 409, 429, 500, 502, 503, 504)  # a 409 asks for the conditional write again
_BROKEN_TRANSFERS = (
    exceptions.ConnectionError,
    exceptions.HTTPClientError,
    exceptions.IncompleteReadError,
    exceptions.FlexibleChecksumError,
    exceptions.CredentialRetrievalError,
    urllib3.exceptions.HTTPError,
    ResponseParserError,
)
_FAILURES = (exceptions.BotoCoreError, exceptions.ClientError, *_BROKEN_TRANSFERS)


def _code(error: Exception) -> str:
    """The error's code or type. The service's own message is left out, since some quote the secret key."""
    return (
        str(error.response["Error"].get("Code")) if isinstance(error, exceptions.ClientError) else type(error).__name__
    )


def _may_pass(error: Exception) -> bool:
    if isinstance(error, exceptions.ClientError):
        status = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode")
        return status in _PASSING_STATUSES or _code(error) in _PASSING_CODES
    return isinstance(error, _BROKEN_TRANSFERS)


@dataclass
class Dialect:
    """How a service wants a tag in `If-Match`. Some refuse it in the quotes that they sent it in."""

    quotes: bool = True
    is_proven: bool = False  # a write on such a condition has succeeded

    def spelled(self, tag: str) -> str:
        return tag if self.quotes else tag.strip('"')


class Objects:
    """The objects under a store's prefix. Each method is one request, which waits for at most `seconds` at a time."""

    def __init__(
        self, session: boto3.Session, bucket: str, prefix: str, dialect: Dialect, seconds: float, threads: int
    ) -> None:
        self._bucket, self._prefix, self.dialect = bucket, prefix, dialect
        config = Config(
            max_pool_connections=threads,
            connect_timeout=seconds,
            read_timeout=seconds,
            retries={"mode": "standard", "total_max_attempts": 1},  # botocore's own do not cover a body
            # Several services refuse boto's default CRC32. A write carries an MD5 instead, as S3 has always allowed.
            request_checksum_calculation="when_required",
            response_checksum_validation="when_required",
        )
        self._client = session.client("s3", config=config)

    def at(self, key: str) -> dict[str, str]:
        return {"Bucket": self._bucket, "Key": self._prefix + key}

    def read(self, key: str) -> Version | None:
        try:
            response = self._client.get_object(**self.at(key))
        except self._client.exceptions.NoSuchKey:
            return None
        return Version(response["Body"].read(), response["ETag"])

    def swap(self, key: str, old: Version | None, content: bytes) -> Version | None:
        """Writes only if the object is still `old`, or still absent. Returns the new version, or None if it was not."""
        condition: dict[str, Any] = {"IfMatch": self.dialect.spelled(old.tag)} if old else {"IfNoneMatch": "*"}
        md5 = base64.b64encode(hashlib.md5(content, usedforsecurity=False).digest()).decode()
        try:
            reply = self._client.put_object(**self.at(key), Body=content, ContentMD5=md5, **condition)
            return Version(content, reply["ETag"])
        except exceptions.ClientError as error:
            if _code(error) not in ("PreconditionFailed", "412", "NoSuchKey"):
                raise
        return None

    def delete(self, key: str) -> None:
        self._client.delete_object(**self.at(key))

    def page(self, token: str | None) -> tuple[list[str], str | None]:
        after = {"ContinuationToken": token} if token else {}
        page = self._client.list_objects_v2(Bucket=self._bucket, Prefix=self._prefix, **after)
        keys = [each["Key"].removeprefix(self._prefix) for each in page.get("Contents", ())]
        return keys, page.get("NextContinuationToken")


def without_conditions(location: str) -> InputError:
    return InputError(
        f"the service behind {location} does not honour conditional writes, so two runs could overwrite each "
        "other's results. Use one that does, or a folder."
    )


class Retries:
    def __init__(self, location: str, bucket: str, seconds: float) -> None:
        self._location, self._bucket = location, bucket
        self.seconds = seconds
        self._answered = self._warned = False
        self._guard = threading.Lock()

    def of(self, operation: Callable[[], Result]) -> Result:
        started, pause = time.monotonic(), _FIRST_PAUSE_SECONDS
        while True:
            try:
                result = operation()
            except _FAILURES as error:
                self._answered |= not isinstance(error, exceptions.ConnectionError) and _code(error) != "404"
                taken, limit = time.monotonic() - started, self.seconds if self._answered else _UNREACHED_SECONDS
                if not _may_pass(error) or taken >= limit:
                    raise self._explained(error, taken) from None
                if taken > _WARN_SECONDS:
                    self._warn(error, limit)
                time.sleep(pause * random.uniform(0.5, 1))
                pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)
            else:
                self._answered = True
                return result

    def _warn(self, error: Exception, limit: float) -> None:
        with self._guard:
            warned, self._warned = self._warned, True
        if not warned:
            message = f"S3 is failing on {self._location} ({_code(error)}). Trying again for up to {limit:g} s."
            warnings.warn(message, MppilabWarning, stacklevel=1)

    def _explained(self, error: Exception, taken: float) -> MppilabError:
        location, code = self._location, _code(error)
        if isinstance(error, exceptions.NoCredentialsError):
            fix = "Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE."
            return InputError(f"there are no AWS credentials for {location}. {fix}")
        if isinstance(error, exceptions.ParamValidationError):
            return InputError(f"{self._bucket!r} is not a bucket's name. Write s3://bucket/prefix.")
        if code == "NoSuchBucket":
            return InputError(f"there is no bucket {self._bucket!r}. Create it, or check the name.")
        if code in _REFUSED:
            fix = "The credentials need to get, put, delete and list under that prefix."
            return InputError(f"S3 refused access to {location} ({code}). {fix}")
        if code == "SignatureDoesNotMatch":
            fix = "Check the secret key, the region and the endpoint, and that no proxy alters requests."
            return InputError(f"S3 did not accept the signature of a request for {location} ({code}). {fix}")
        if code in ("NotImplemented", "501"):
            return without_conditions(location)
        if isinstance(error, exceptions.ClientError) or (self._answered and _may_pass(error)):
            lasting = f" for {taken:.0f} s" if _may_pass(error) else ""
            return MppilabError(f"S3 failed on {location}{lasting} ({code}). What was stored is safe; try again.")
        return MppilabError(f"cannot reach {location}: {error}. Check the network and AWS settings.")
