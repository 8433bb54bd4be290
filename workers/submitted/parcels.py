"""A study's files on their way to a job. They stay out of its working folder, which Ray copies to every node and
whose upload may have 100 MiB."""

import io
import os
import secrets
from typing import Any

from mppilab.study.errors import MppilabError
from mppilab.study.held_files import HeldFiles

_PARCEL_BYTES = 32 << 20


def send_files(client: Any, files: HeldFiles) -> dict[str, Any]:
    """Puts them in the head's memory, and returns what `collect_files` needs."""
    content, names = b"".join(files.values()), []
    for start in range(0, len(content), _PARCEL_BYTES):
        names.append(f"_ray_pkg_mppilab{secrets.token_hex(16)}.zip")  # Ray takes only names of this form
        endpoint = f"/api/packages/gcs/{names[-1]}"
        answer = client._do_request("PUT", endpoint, data=content[start : start + _PARCEL_BYTES])
        if answer.status_code != 200:
            client._raise_error(answer)
    for name in names:
        client._do_request("GET", f"/api/packages/gcs/{name}")  # Ray then drops it in ten minutes, if no job does
    return {"parcels": names, "sizes": {name: len(each) for name, each in files.items()}, "digests": files.digests}


def collect_files(sent: dict[str, Any]) -> HeldFiles:
    from ray._raylet import GcsClient  # type: ignore[attr-defined]

    content, head = io.BytesIO(), GcsClient(address=os.environ["RAY_ADDRESS"])
    for name in sent["parcels"]:
        key = f"gcs://{name}".encode()
        content.write(head.internal_kv_get(key, None) or b"")
        head.internal_kv_del(key, False, None)
    content.seek(0)
    files = HeldFiles.of({name: content.read(size) for name, size in sent["sizes"].items()})
    if files.digests != sent["digests"]:
        raise MppilabError("the study's files did not reach the job whole, or it started too late. Submit it again.")
    return files
