"""Uploads a study's files to a job.

They stay out of its working folder, which Ray copies to every node, and whose upload may have only 100 MiB.
"""

import io
import secrets
from typing import Any

from mppilab.study.errors import MppilabError
from mppilab.study.held_files import HeldFiles
from mppilab.workers.cluster.ray_internals import expire_package, put_package, take_package

_PARCEL_BYTES = 32 << 20


def send_files(client: Any, files: HeldFiles) -> dict[str, Any]:
    """Puts the files in the head's memory, and returns what `collect_files` needs."""
    content, names = b"".join(files.values()), []
    for start in range(0, len(content), _PARCEL_BYTES):
        names.append(f"_ray_pkg_mppilab{secrets.token_hex(16)}.zip")  # Ray takes only names of this form
        put_package(client, names[-1], content[start : start + _PARCEL_BYTES])
    for name in names:
        expire_package(client, name)
    return {"parcels": names, "sizes": {name: len(each) for name, each in files.items()}, "digests": files.digests}


def collect_files(sent: dict[str, Any]) -> HeldFiles:
    content = io.BytesIO()
    content.writelines(map(take_package, sent["parcels"]))
    content.seek(0)
    files = HeldFiles.of({name: content.read(size) for name, size in sent["sizes"].items()})
    if files.digests != sent["digests"]:
        raise MppilabError("the study's files did not reach the job whole, or it started too late. Submit it again.")
    return files
