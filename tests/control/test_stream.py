import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from mppilab.control.stream import box_muller, normal_pairs, normals, stream_key, unpaired
from mppilab.control.stream_core import Purpose, seed_words, threefry

drawn = jax.jit(
    lambda seed, trial, purpose, episode, step, rows, columns: normals(
        stream_key(seed, trial, purpose, episode), step, rows, columns
    ),
    static_argnums=(5, 6),
)


def draw(seed=0, trial=0, purpose=0, episode=0, step=0, rows=30, columns=2048):
    return np.asarray(drawn(seed_words(seed), trial, int(purpose), episode, step, rows, columns), float)


@pytest.mark.parametrize(
    ("key", "counter", "expected"),
    [  # Random123's known answers for Threefry-2x32-20
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((0xFFFFFFFF, 0xFFFFFFFF), (0xFFFFFFFF, 0xFFFFFFFF), (0x1CB996FC, 0xBB002BE7)),
        ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry_gives_the_known_answers(key, counter, expected):
    assert tuple(map(int, threefry(jnp.array(key, jnp.uint32), jnp.array(counter, jnp.uint32)))) == expected


def test_the_stream_is_the_documented_one():
    def jax_threefry(key, counter):
        return np.asarray(threefry_2x32(np.array(key, np.uint32), np.array(counter, np.uint32)))

    key = jax_threefry((5, 3), (731, Purpose.DISTURBANCE << 24 | 2))
    first, second = jax_threefry(key, (9, 4 << 20 | 17)).astype(float)
    radius, angle = np.sqrt(-2 * np.log((first + 0.5) / 2**32)), 2 * np.pi * second / 2**32
    found = draw(5 + 3 * 2**32, 731, Purpose.DISTURBANCE, 2, 9)[8:10, 17]
    np.testing.assert_allclose(found, [radius * np.cos(angle), radius * np.sin(angle)], atol=1e-6)


def test_box_muller_is_accurate_to_float32_even_at_the_ends():
    words = np.random.default_rng(0).integers(0, 2**32, (2, 200_000), np.uint32)
    words[:, :6] = [[0, 1, 2**32 - 1, 2**31, 0, 7], [0, 2**32 - 1, 2**30, 2**29, 2**31, 3 << 29]]
    fraction = (words[0].astype(np.float32) + np.float32(0.5)).astype(float) / 2**32
    exact = np.sqrt(-2 * np.log(fraction)) * np.exp(2j * np.pi * words[1] / 2**32)
    np.testing.assert_allclose(jax.jit(box_muller)(tuple(words)), [exact.real, exact.imag], atol=1.5e-6)


def test_normals_have_the_right_moments_and_tails():
    z = np.concatenate([draw(step=step).ravel() for step in range(100)])
    for power, (moment, variance) in {1: (0, 1), 2: (1, 2), 3: (0, 15), 4: (3, 96)}.items():
        assert abs(np.mean(z**power) - moment) < 4 * np.sqrt(variance / z.size)
    for edge, sign in itertools.product((2, 3, 4), (1, -1)):
        assert stats.binomtest(int(np.sum(sign * z > edge)), z.size, stats.norm.sf(edge)).pvalue > 1e-4
    assert stats.kstest(z[:1_000_000], "norm").pvalue > 1e-3


@pytest.mark.parametrize(
    "other", [{"trial": 1}, {"step": 1}, {"purpose": 1}, {"episode": 1}, {"seed": 1}, {"seed": 2**32}]
)
def test_streams_are_independent(other):
    a, b = draw().ravel(), draw(**other).ravel()
    for power in (1, 2):
        assert abs(np.corrcoef(a**power, b**power)[0, 1]) < 4 / np.sqrt(a.size)


def test_neighbours_in_one_draw_are_independent():
    z = draw()
    for a, b in ((z[0::2], z[1::2]), (z[:-2], z[2:]), (z[:, :-1], z[:, 1:])):
        for power in (1, 2):
            assert abs(np.corrcoef(a.ravel() ** power, b.ravel() ** power)[0, 1]) < 4 / np.sqrt(a.size)


def test_more_rollouts_and_rows_change_no_number():
    np.testing.assert_allclose(draw(rows=7, columns=33), draw()[:7, :33], atol=1e-6)


def test_the_fast_draw_is_the_plain_one():
    key = stream_key(seed_words(0), 0, 0)
    np.testing.assert_allclose(unpaired(normal_pairs(key, 0, 29, 2048), 29), draw()[:29], atol=1e-6)
