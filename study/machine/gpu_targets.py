"""GPUs that XLA can compile for on a machine that has none."""

from typing import NamedTuple

from mppilab.control.tuned.runtime import USABLE_GPU_MEMORY
from mppilab.study.errors import InputError, suggestion


class Card(NamedTuple):
    """A model of GPU. The figures are from NVIDIA's data sheets and its table of compute capabilities."""

    name: str
    capability: tuple[int, int]
    cores: int  # streaming multiprocessors
    fpus_a_core: int
    gigahertz: float
    threads_a_core: int
    shared_kib: int  # of a core; a block may have 1 KiB less from capability 8 on
    gigabytes_a_second: int
    cache_mib: int
    memory_mib: int  # roughly what CUDA reports, which is less than is printed on it

    @property
    def usable_bytes(self) -> int:
        return int(USABLE_GPU_MEMORY * (self.memory_mib << 20))

    @property
    def description(self) -> str:
        """The card as the text of XLA's GpuTargetConfigProto."""
        facts = {
            "core_count": self.cores,
            "fpus_per_core": self.fpus_a_core,
            "clock_rate_ghz": self.gigahertz,
            "threads_per_block_limit": 1024,
            "threads_per_warp": 32,
            "threads_per_core_limit": self.threads_a_core,
            "shared_memory_per_block": 48 << 10,
            "shared_memory_per_block_optin": self.shared_kib - (self.capability >= (8, 0)) << 10,
            "shared_memory_per_core": self.shared_kib << 10,
            "block_dim_limit_x": 2**31 - 1,
            "block_dim_limit_y": 65535,
            "block_dim_limit_z": 65535,
            "memory_bandwidth": self.gigabytes_a_second * 10**9,
            "l2_cache_size": self.cache_mib << 20,
            "device_memory_size": self.memory_mib << 20,
            "registers_per_core_limit": 65536,
            "registers_per_block_limit": 65536,
        }
        listed = " ".join(f"{key}: {value}" for key, value in facts.items())
        capability = "cuda_compute_capability {{ major: {} minor: {} }}".format(*self.capability)
        return (
            f'platform_name: "CUDA" device_description_str: "{self.name}" gpu_device_info {{ {capability} {listed} }}'
        )


CARDS = {
    "a100": Card("A100 80GB", (8, 0), 108, 64, 1.41, 2048, 164, 2039, 40, 81158),
    "a10g": Card("A10G", (8, 6), 80, 128, 1.71, 1536, 100, 600, 6, 22500),
    "h100": Card("H100 80GB", (9, 0), 132, 128, 1.98, 2048, 228, 3350, 50, 81000),
    "l4": Card("L4", (8, 9), 58, 128, 2.04, 1536, 100, 300, 48, 22500),
    "t4": Card("T4", (7, 5), 40, 64, 1.59, 1024, 64, 320, 4, 14900),
}


def find_card(name: str) -> Card:
    if (card := CARDS.get(name.strip().lower())) is None:
        raise InputError(f"--gpu has no card {name!r}. {suggestion(name, CARDS)}")
    return card
