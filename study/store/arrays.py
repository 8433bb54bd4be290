"""One zarr v3 array: its metadata, its chunks' names and their bytes.

Chunks are coded here and not by zarr, because the writer must order and sync its writes, and a reader
must tell a lost chunk from one of fill values.
"""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import VLenUTF8, Zstd

from mppilab.study.variables import in_memory

Chunk = tuple[int, ...]

_ZSTD = Zstd(level=1)


class DamagedChunk(Exception):
    """A chunk cannot be read. The message is `missing` or `corrupt`."""


@dataclass(frozen=True)
class ZarrArray:
    name: str
    dtype: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    chunk_shape: tuple[int, ...]
    separator: str
    attributes: Mapping[str, Any]

    @classmethod
    def described_by(cls, name: str, metadata: Mapping[str, Any]) -> "ZarrArray":
        dims, shape = tuple(metadata["dimension_names"]), tuple(metadata["shape"])
        chunk_shape = tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"])
        separator = metadata["chunk_key_encoding"]["configuration"]["separator"]
        return cls(name, metadata["data_type"], dims, shape, chunk_shape, separator, metadata["attributes"])

    @property
    def fill(self) -> Any:
        return {"bool": False, "string": ""}.get(self.dtype, math.nan if "float" in self.dtype else -1)

    def metadata(self) -> dict[str, Any]:
        order = {"configuration": {"endian": "little"}} if self.dtype not in ("bool", "int8") else {}
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": list(self.shape),
            "data_type": self.dtype,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(self.chunk_shape)}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": self.separator}},
            "fill_value": "NaN" if "float" in self.dtype else self.fill,
            "codecs": [
                {"name": "vlen-utf8", "configuration": {}} if self.dtype == "string" else {"name": "bytes", **order},
                {"name": "zstd", "configuration": {"level": _ZSTD.level, "checksum": False}},
                {"name": "crc32c"},
            ],
            "attributes": dict(self.attributes),
            "dimension_names": list(self.dims),
            "storage_transformers": [],
        }

    def key(self, chunk: Chunk) -> str:
        return f"{self.name}/" + self.separator.join(["c", *map(str, chunk)])

    def chunks(self) -> Iterator[Chunk]:
        return itertools.product(
            *(range(-(-size // step)) for size, step in zip(self.shape, self.chunk_shape, strict=True))
        )

    def locate(self, position: tuple[int, ...]) -> tuple[Chunk, tuple[int, ...]]:
        """The chunk that holds a position on the leading dimensions, and the position within it."""
        places = [divmod(i, step) for i, step in zip(position, self.chunk_shape, strict=False)]
        return (*(chunk for chunk, _ in places), *[0] * (len(self.shape) - len(places))), tuple(i for _, i in places)

    def filled(self, *shape: int) -> np.ndarray:
        return np.full(shape, self.fill, in_memory(self.dtype))

    def blank(self) -> np.ndarray:
        return self.filled(*self.chunk_shape)

    def encode(self, values: np.ndarray) -> bytes:
        raw = (
            VLenUTF8().encode(values)
            if self.dtype == "string"
            else np.ascontiguousarray(values, self._stored).tobytes()
        )
        packed = bytes(_ZSTD.encode(raw))
        return packed + google_crc32c.value(packed).to_bytes(4, "little")

    def decode(self, content: bytes | None) -> np.ndarray:
        if content is None:
            raise DamagedChunk("missing")
        packed = content[:-4]
        if not packed or google_crc32c.value(packed) != int.from_bytes(content[-4:], "little"):
            raise DamagedChunk("corrupt")
        try:
            raw = _ZSTD.decode(packed)
            values = VLenUTF8().decode(raw) if self.dtype == "string" else np.frombuffer(raw, self._stored)
            return values.reshape(self.chunk_shape)
        except (ValueError, RuntimeError):  # sound bytes, but of some other chunk
            raise DamagedChunk("corrupt") from None

    @property
    def _stored(self) -> np.dtype:
        return np.dtype(self.dtype).newbyteorder("<")
