"""The term, and the films that sum it, against dense formulas in NumPy."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse import csr_array

from helpers import box, estimator_of, far, load, medium, moving, ring, waves
from mi_speckle.film import products
from mi_speckle.film.covariance import Covariance
from mi_speckle.film.field import Field
from mi_speckle.film.powers import Powers
from mi_speckle.media.motion import Clock
from mi_speckle.paths.stepper import History
from mi_speckle.rendering import prepare
from mi_speckle.terms.factors import Factors, Rows
from mi_speckle.terms.path_sums import PathSums
from tissues import PENCIL, fibres

VERTICES = np.array([3, 1, 4, 2, 1, 5])  # of each walk
ALL = slice(0, VERTICES.sum())
# The last two hold only a single scattering, and no single scattering.
some_rows = pytest.mark.parametrize("rows", [ALL, slice(2, 9), slice(3, 4), slice(5, 7)], ids=str)
both_pairings = pytest.mark.parametrize("paired", [False, True])


def assert_close(found, expected):
    """To single precision, on the scale of the largest entry."""
    assert np.shape(found) == np.shape(expected)
    np.testing.assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max(initial=0))


def random_factors(paired, seed=0):
    rng, walk = np.random.default_rng(seed), np.repeat(np.arange(len(VERTICES)), VERTICES)
    starts = np.cumsum(VERTICES) - VERTICES
    is_later, (sources, views) = np.arange(len(walk)) != starts[walk], (3, 3 if paired else 4)

    def drawn(*shape):
        return (rng.normal(size=(*shape, 2)) @ (1, 1j)).astype(np.complex64)

    return Factors(
        paired=paired,
        rows=Rows(walk=walk, first=starts[walk], later=np.flatnonzero(is_later), singles=starts, start=0),
        source=drawn(len(walk), sources),
        view=drawn(len(walk), views),
        weight_root=drawn(len(walk), 1) * is_later[:, None],
        twin=drawn(len(walk), 1),
        single=drawn(len(starts), sources if paired else sources * views),
    )


def sparse_factors(seed=0):
    """Each vertex reaches few views, as with photons, and no term is a single scattering. Also the same, but dense."""
    factors = random_factors(False, seed)
    view = factors.view * (np.random.default_rng(seed).random(factors.view.shape) < 0.4)
    factors = replace(
        factors, view=view, rows=replace(factors.rows, singles=np.zeros(0, int)), single=factors.single[:0]
    )
    return replace(factors, view=csr_array(view)), factors


def written_out(factors):
    """Vertices x pairs: a = root of the weight x (the forward path + twin x the reversed path), vertex by vertex."""
    source, view, pairs = factors.source.astype(complex), factors.view.astype(complex), factors.single.shape[1]
    terms = np.zeros((len(source), pairs), complex)
    for last in factors.rows.later:
        first = factors.rows.first[last]
        paths = np.outer(source[first], view[last]) + factors.twin[last] * np.outer(source[last], view[first])
        terms[last] = factors.weight_root[last] * (paths.diagonal() if factors.paired else paths.ravel())
    terms[factors.rows.singles] = factors.single
    return terms


@both_pairings
@some_rows
def test_a_term_is_a_path_plus_its_reversed_path(paired, rows):
    factors = random_factors(paired)
    assert_close(factors.dense(rows), written_out(factors)[rows])


def test_the_powers_of_terms_are_their_squared_moduli():
    factors = random_factors(paired=True)
    assert_close(factors.powers(), abs(written_out(factors)) ** 2)


def test_sparse_terms_are_the_dense_ones():
    sparse, dense = sparse_factors()
    assert_close(sparse.sparse.toarray(), written_out(dense)[dense.rows.later])


def assert_products(sums, first, second, a, b, rows):
    covariance, across = a[rows].T @ a[rows].conj(), a[rows].T @ b[rows].conj()
    assert_close(np.tril(sums.covariance_triangle(first, rows)), np.tril(covariance.conj()))
    assert_close(sums.variance(first, rows), covariance.diagonal().real)
    assert_close(sums.cross_covariance(first, second, rows), across)
    assert_close(sums.cross_variance(first, second, rows), across.diagonal())


@both_pairings
@some_rows
def test_products_are_sums_of_a_times_its_conjugate(paired, rows):
    first, second = random_factors(paired), random_factors(paired, seed=1)
    assert_products(products, first, second, written_out(first), written_out(second), rows)


@some_rows
def test_sparse_products_are_the_same_sums(rows):
    (first, a), (second, b) = sparse_factors(), sparse_factors(seed=1)
    assert_products(products, first, second, written_out(a), written_out(b), rows)


def mean_and_error(by_walk, block_size=1):
    """Of values along a first axis of walks. The error is from the scatter of blocks, weighted by their sizes."""
    mean, blocks = by_walk.mean(axis=0), np.split(by_walk, range(block_size, len(by_walk), block_size))
    scatter = sum(len(block) * abs(block.mean(axis=0) - mean) ** 2 for block in blocks) / (len(blocks) - 1)
    return mean, np.sqrt(scatter / len(by_walk))


def assert_estimate(results, name, by_walk, block_size=1):
    mean, error = mean_and_error(by_walk, block_size)
    assert_close(results[name], mean)
    assert_close(results[f"{name}_stderr"], error)


def summed_by(number, values, count):
    sums = np.zeros((count, *values.shape[1:]), values.dtype)
    np.add.at(sums, number, values)
    return sums


BATCHES, WALKS = (range(24), range(24, 45)), 45


def flowing(**settings):
    shape = box((1, 1, 1), medium(2.0, phase=moving(velocity=(1e-4, 0, 5e-5))))
    return load(shape, waves(ring([0, 0.01])), far(ring([0, 0.01, 180])), times="0 1", **settings)


def traced(scene):
    """An estimator, its chunks of terms for each batch, each term's walk, and the terms as rows x times x pairs."""
    estimator = estimator_of(scene)
    batches = [list(estimator.pilot_terms(walks)) for walks in BATCHES]
    chunks = [chunk for batch in batches for chunk in batch]
    frames = estimator.frames.of_field if estimator.problem.settings.is_field else estimator.frames.of_covariance
    terms = [[written_out(at.on_host()) for _, at in frames(chunk)][-2:] for chunk in chunks]  # the two times
    walk = np.concatenate([chunk.rows.walk for chunk in chunks])
    return estimator, batches, walk, np.concatenate(terms, axis=1).swapaxes(0, 1)


def results_of(film, batches):
    for walks, chunks in zip(BATCHES, batches, strict=True):
        film.add(walks, chunks)
    return film.results()


@pytest.mark.parametrize("entries", ["all", "diagonal"])
def test_a_covariance_is_the_mean_over_walks_with_the_error_of_its_blocks(entries):
    """The last block is short."""
    estimator, batches, walk, a = traced(flowing(entries=entries))
    results = results_of(Covariance(estimator.problem, estimator, block_size=8), batches)
    full = summed_by(walk, np.einsum("ri,rtj->rtij", a[:, 0], a.conj()), WALKS)
    diagonal = np.einsum("wtii->wti", full)
    assert abs(diagonal[:, 1].mean(axis=0).imag).max() > 0.05 * abs(diagonal.mean(axis=0)).max()
    assert_estimate(results, "variance", diagonal[:, 0].real, 8)
    assert_estimate(results, "temporal_covariance", full if entries == "all" else diagonal, 8)
    if entries == "all":
        assert_estimate(results, "covariance", full[:, 0], 8)


def test_a_field_is_the_sum_of_its_own_walks_terms_with_their_random_phases():
    """The second realization lies across both batches."""
    estimator, batches, walk, a = traced(flowing(integrator="speckle_field", realizations=3))
    results = results_of(Field(estimator.problem, estimator, samples=15), batches)
    z = np.concatenate([np.array(chunk.phase) for batch in batches for chunk in batch])
    assert_close(abs(z), np.ones(len(a)))
    assert_close(results["field"], summed_by(walk // 15, z[:, None, None] * a, 3) / np.sqrt(15))
    powers = abs(a[:, 0].reshape(-1, 2, 3)[..., 1]) ** 2  # at the middle view
    assert_close(results["effective_terms"], powers.sum(axis=0) ** 2 / (powers**2).sum(axis=0) / 3)


def test_the_power_in_fibres_is_a_sum_over_paths_in_which_each_walk_is_one_sample():
    lags, wavelengths, edges = np.array([0, 1, 3.0]), np.array([0.0005, 0.00050002]), np.array([1, 2, 4.0])
    shape, sensor = box((1, 1, 1), medium(phase=moving(diffusion=1e-9))), fibres([(0, 0, 1), (0, 0, -1)], 0.5)
    scene = load(shape, PENCIL, sensor, times=lags, gates=edges, wavelength=None, wavelengths=wavelengths)
    rng, count = np.random.default_rng(0), 120
    walk, pair, power = np.sort(rng.integers(WALKS, size=count)), rng.integers(2, size=count), rng.random(count)
    length, drift, spread = rng.uniform(0, 5, count), rng.uniform(0, 1e-4, count), rng.uniform(0, 4e-9, count)
    paths = PathSums(walk, pair, power, History(length, drift, [spread]), [Clock()])
    batches = [[paths.take(np.isin(walk, walks))] for walks in BATCHES]
    results = results_of(Powers(prepare(scene)[0]), batches)

    k = 2 * np.pi / wavelengths
    g1 = np.exp(-np.outer(k[0] ** 2 * spread + 1j * k[0] * drift, lags))
    in_gate = (edges[:-1] <= length[:, None]) & (length[:, None] < edges[1:])
    factors = {
        "variance": np.ones(count),
        "spectral_variance": np.ones((count, 2)),
        "temporal_covariance": g1,
        "spectral_covariance": np.exp(1j * np.outer(length, k[0] - k)),
        "gated_variance": in_gate,
        "gated_temporal_covariance": g1[:, :, None] * in_gate[:, None],
    }
    for name, factor in factors.items():
        by_path = np.einsum("p...,pv->p...v", factor, power[:, None] * np.eye(2)[pair])
        assert_estimate(results, name, summed_by(walk, by_path, WALKS))
