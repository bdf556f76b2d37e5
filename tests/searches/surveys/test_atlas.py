"""The atlas against every template's SNR, against `upper_limit`, and against injected sources."""

import numpy as np
import pytest

import pftoolkit as pf
from helpers import small_survey
from pftoolkit.data.geometry.tracks import unit_vectors
from pftoolkit.searches.surveys import atlas as atlas_module

BAND = (50.09, 50.13)


def atlas_of(files, band=BAND, **options):
    return pf.survey(files, band, keep=1, follow_up=False, **options)["atlas"]


@pytest.mark.parametrize("summation", ["direct", "two_level"])
def test_each_cell_holds_the_loudest_of_its_templates(tmp_path, summation):
    sfts = small_survey.sfts()
    rng = np.random.default_rng(1)
    sky = np.column_stack([rng.uniform(0, 1, 60), rng.uniform(0, 0.7, 60)])
    search = {"sky": sky, "spindown": [0, -3e-11], "summation": summation}
    atlas = atlas_of(pf.write_sfts(sfts, tmp_path), band_width=0.02, **search)
    snr = pf.search(sfts, BAND, methods="circular", **search).snr.squeeze("method").max("spindown")

    ring, column = (np.degrees(snr[name].values) // 15 for name in ("dec", "ra"))
    assert atlas.h0[0].notnull().sum() == len(set(zip(ring, column, strict=True))) > 8
    for ra, dec, own_ring, own_column in zip(*sky.T, ring, column, strict=True):
        cell = atlas.sel(band=50.12, ra=ra, dec=dec, method="nearest")
        in_cell = snr.sel(frequency=slice(50.11 - 1e-9, None))
        in_cell = in_cell[{"sky": (ring == own_ring) & (column == own_column)}].max("sky")
        assert cell.loudest_snr == pytest.approx(in_cell.max().item(), abs=0.02)
        assert cell.loudest_frequency == pytest.approx(in_cell.idxmax().item(), abs=1e-9)


@pytest.mark.parametrize("veto", [(), {"H1": (50.25, 50.6)}], ids=["plain", "vetoed"])
def test_a_cell_with_one_position_has_that_positions_own_limit(tmp_path, veto):
    sfts = small_survey.sfts()
    sky = [(1.0, 0.5), (4.0, -1.4), (2.5, 0.05)]
    band = (50.15, 50.3)
    atlas = atlas_of(pf.write_sfts(sfts, tmp_path), band, sky=sky, band_width=0.05, veto=veto)
    for ra, dec in sky:
        own = pf.upper_limit(sfts, band, [(ra, dec)], band_width=0.05, veto=veto)
        cell = atlas.sel(ra=ra, dec=dec, method="nearest")
        np.testing.assert_allclose(cell.loudest_snr, own.loudest_snr, atol=0.02)
        for name in ("h0", "h0_circular"):
            np.testing.assert_allclose(cell[name], own[name], rtol=0.04)


def test_a_source_shows_at_its_place_and_raises_the_limit_there_alone(tmp_path):
    starts = 1.24e9 + 1800 * np.arange(0, 8000, 40)
    run = pf.Observation.from_timestamps({"H1": starts, "L1": starts}, asd=1e-23)
    source = pf.Source(400.002, 4.0, 0.7, 1.2e-24)
    files = pf.write_sfts(pf.simulate_sfts(run, (399.85, 400.15), source, seed=1), tmp_path)
    atlas = atlas_of(files, (400, 400.005))
    assert atlas.sizes == {"band": 1, "dec": 12, "ra": 24} and atlas.h0.notnull().all()
    cell = atlas.sel(band=400.002, ra=4.0, dec=0.7, method="nearest")
    assert cell.loudest_snr == atlas.loudest_snr.max() > 30
    assert cell.loudest_frequency == pytest.approx(400.002, abs=6e-4)
    assert 1 < cell.h0_circular / source.h0 < 1.4
    ra, dec = np.meshgrid(atlas.ra, atlas.dec)
    is_opposite = unit_vectors(ra, dec) @ unit_vectors(4.0, 0.7) < -0.5
    assert np.median(atlas.h0.values[0][is_opposite]) < cell.h0 / 2


@pytest.mark.parametrize("method", ["circular", pf.Coherent(7200)], ids=["power", "coherent"])
def test_a_cells_limit_covers_the_sources_in_it(tmp_path, in_full_only, method):
    """Each source is as loud as its cell's limit in plain noise, where coverage is at its least."""
    n_trials = 120
    rng = np.random.default_rng(2)
    starts = {x: 1.24e9 + 1800 * np.sort(rng.choice(1500, 60, replace=False)) for x in ("H1", "L1")}
    run = pf.Observation.from_timestamps(starts, asd=1e-23)
    ratios = []
    for trial in range(n_trials):
        ra, dec = rng.uniform(0, 2 * np.pi), np.arcsin(rng.uniform(-1, 1))
        noise = pf.simulate_sfts(run, (99.9, 100.1), seed=trial)
        centre = ra + rng.uniform(-0.1, 0.1), np.clip(dec + rng.uniform(-0.1, 0.1), -1.57, 1.57)
        search = {"sky": pf.SkyPatch(centre[0] % (2 * np.pi), centre[1], 0.3), "method": method}

        def limit(sfts, search=search, place={"ra": ra, "dec": dec}):  # noqa: B006
            atlas = atlas_of(pf.write_sfts(sfts, tmp_path, overwrite=True), (100, 100.01), **search)
            return atlas.h0.sel(place, method="nearest").item()

        orientation = rng.uniform(-1, 1), rng.uniform(0, np.pi)
        source = pf.Source(rng.uniform(100, 100.01), ra, dec, 1.2 * limit(noise), *orientation)
        ratios.append(limit(pf.inject(noise, source)) / source.h0)
    print("covered", np.mean(np.array(ratios) >= 1), "lowest twentieth", np.quantile(ratios, 0.05))
    assert np.mean(np.array(ratios) >= 1) > 0.95 - 2.5 * np.sqrt(0.95 * 0.05 / n_trials)
    assert np.quantile(ratios, 0.05) < 1.35  # it counts on the nearest template alone


def test_the_few_sources_of_a_cell_give_nearly_the_limit_of_many(
    tmp_path, monkeypatch, in_full_only
):
    files = pf.write_sfts(small_survey.sfts(()), tmp_path)
    few = atlas_of(files, spindown=pf.Range(-1e-10, 0)).h0
    monkeypatch.setattr(atlas_module, "SOURCES_PER_CELL", 256)
    monkeypatch.setattr(atlas_module, "_N_DRAWN", 2**19)
    ratio = few / atlas_of(files, spindown=pf.Range(-1e-10, 0)).h0
    print("mean, scatter, least", ratio.mean().item(), ratio.std().item(), ratio.min().item())
    assert abs(ratio.mean() - 1) < 0.01 and 0 < ratio.std() < 0.03
