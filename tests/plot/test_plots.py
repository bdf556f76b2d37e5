import base64

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import pftoolkit as pf
from pftoolkit.methods.registry import BUILT_IN
from pftoolkit.plot.style import method_styles

SOURCE = pf.Source(100.0, 1.0, 0.4, 3e-24)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def sfts(network):
    return pf.simulate_sfts(network, (99.95, 100.05), SOURCE, seed=1)


def test_methods_differ_without_colour():
    looks = method_styles([*BUILT_IN, "mine", "yours"]).values()
    assert len({(x["marker"], x["markerfacecolor"] == "none") for x in looks}) == len(looks)


def test_efficiency_draws_each_methods_points_on_the_given_axes(small_trials):
    curves, (figure, ax) = pf.efficiency(small_trials), plt.subplots()
    assert pf.plot.efficiency(curves.sel(declination=0.8), ax=ax) is figure
    assert np.array_equal([x.lines[0].get_ydata() for x in ax.containers], curves.efficiency[:, 1])
    with pytest.raises(ValueError, match="ax must hold 2 axes"):
        pf.plot.efficiency(curves, ax=ax)


def test_estimation_figures(small_trials):
    axes = pf.plot.amplitudes(small_trials, declination=0.8, amplitude=4).axes
    cell = small_trials.sel({"method": "linear", "declination": 0.8, "amplitude": 4})
    assert len(axes) == 6
    detected = cell.a_plus_squared - cell.noise_a_plus_squared.mean()
    assert axes[0].collections[0].get_offsets()[:, 1].data == pytest.approx(
        detected.values, abs=1e-5
    )
    assert (
        np.abs(pf.plot.psi(small_trials, 0.8, 4).axes[0].collections[0].get_offsets()).max() <= 0.25
    )
    with pytest.raises(ValueError, match="choose one declination"):
        pf.plot.psi(small_trials)


def test_sensitivity_and_difference(small_trials):
    result = pf.sensitivity(pf.efficiency(small_trials), 0.5)
    assert pf.plot.sensitivity(result, "circular").axes[0].lines[2].get_ydata().tolist() == [1, 1]
    gap = pf.compare(small_trials, "circular", "linear")
    assert np.array_equal(pf.plot.difference(gap).axes[1].lines[1].get_ydata(), gap.difference[1])
    assert len(pf.plot.difference(gap, x="declination_deg").axes) == 4


def test_the_spectrogram_shows_gaps_and_frames_the_track(sfts):
    panel = pf.plot.spectrogram(sfts, SOURCE).axes[0]
    image = panel.images[0].get_array()
    gaps = pf.plot.spectrogram(sfts).axes[0].images[0].get_array().mask
    assert gaps.any() and not gaps.all()
    edges = np.linspace(*panel.images[0].get_extent()[2:], len(image) + 1)
    brightest = edges[image.mean(axis=1).argmax()] + 0.5 / 1800
    assert panel.lines[0].get_ydata().min() < brightest < panel.lines[1].get_ydata().max()


def test_search_figures(sfts):
    options = {"frequency": (99.99, 100.01), "sky": pf.SkyPatch(1.0, 0.4, 0.1)}
    grid, found = pf.search(sfts, **options), pf.find_candidates(sfts, **options)
    assert pf.plot.snr(grid).axes[0].lines[0].get_ydata().max() == grid.snr.max()
    for result in (grid, found):
        assert pf.plot.sky_map(result).axes[0].lines[0].get_xydata()[0] == pytest.approx(
            [found.ra.values[0], found.dec.values[0]]
        )
    for width in (None, 0.01):
        limits = pf.upper_limit(sfts, band_width=width, **options)
        drawn = pf.plot.upper_limits(limits).axes[0].containers[1].lines[0].get_ydata()
        assert np.array_equal(drawn, np.ravel(limits.h0))


def test_a_band_whose_limit_is_infinite_is_hatched(sfts):
    seen = 100 * (1 + pf.doppler("H1", sfts.start.values, 1.0, 0.4))
    veto = [(seen.min() - 0.002, seen.max() + 0.007)]
    with pytest.warns(UserWarning, match="infinite"):
        limits = pf.upper_limit(sfts, (99.97, 100.03), [(1.0, 0.4)], band_width=0.005, veto=veto)
    patches = pf.plot.upper_limits(limits).axes[0].patches
    hatched = [patch for patch in patches if patch.get_hatch()]
    assert 0 < len(hatched) == np.isinf(limits.h0_worst_case).sum() < limits.sizes["band"]


def test_every_slider_redraws():
    pytest.importorskip("ipywidgets")
    *sliders, image = pf.plot.explorer().children
    for slider, value in zip(sliders, (-90, 48, 1e-15), strict=True):
        before = bytes(image.value)
        slider.value = value
        assert bytes(image.value) != before


def test_the_sliders_give_a_page_without_a_kernel_their_picture():
    widget = pf.plot.explorer()
    shown = widget._repr_mimebundle_()
    assert base64.b64decode(shown["image/png"]) == bytes(widget.children[-1].value)
    assert "application/vnd.jupyter.widget-view+json" in shown


def test_an_empty_selection_is_refused_by_name(small_trials, sfts):
    curves = pf.efficiency(small_trials)
    place = (99.995, 100.005), [(1.0, 0.4)]
    candidates = pf.find_candidates(sfts, *place, keep=1)
    for plot, result, variable in [
        (pf.plot.efficiency, curves, "efficiency"),
        (pf.plot.roc, pf.efficiency(small_trials, [0.01, 0.1]), "efficiency"),
        (pf.plot.sensitivity, pf.sensitivity(curves, 0.5), "amplitude"),
        (pf.plot.difference, pf.compare(small_trials, "circular", "linear"), "difference"),
        (pf.plot.snr, pf.search(sfts, *place), "snr"),
        (pf.plot.sky_map, candidates, "snr"),
        (pf.plot.upper_limits, pf.upper_limit(sfts, *place, band_width=0.005), "h0"),
        (pf.plot.follow_up, pf.follow_up(sfts, candidates), "stage_snr"),
    ]:
        assert result[variable].dims
        for dim in result[variable].dims:
            with pytest.raises(ValueError, match=f"dimension '{dim}' is empty|it is empty"):
                plot(result.isel({dim: []}))
    assert not plt.get_fignums()


def test_a_corner_plots_regions_hold_their_probability(sfts):
    source = pf.Source(100.02, 1.0, 0.4, 2e-24, 0.3, 0.78)
    post = pf.posterior(pf.inject(sfts, source), source)
    axes = pf.plot.posterior(post, source, levels=0.9).axes
    assert [panel.axison for panel in axes].count(True) == 6
    assert [line.get_xdata()[0] for line in axes[6].lines[:1]] == [2]
    assert axes[6].get_ylim()[0] < 0.78 < axes[6].get_ylim()[1] < 1.2

    (region,) = axes[3].collections[-1].get_paths()
    joint = post.density.integrate("psi")
    h0, cos_iota = (x.values.ravel() for x in xr.broadcast(joint.h0 / 1e-24, joint.cos_iota))
    is_inside = region.contains_points(np.transpose([h0, cos_iota])).reshape(joint.shape)
    assert (joint * is_inside).integrate(["h0", "cos_iota"]) == pytest.approx(0.9, abs=0.01)


def test_a_corner_plot_overlays_and_leaves_out_what_is_fixed(sfts):
    source = pf.Source(100.02, 1.0, 0.4, 0)
    one = pf.posterior(sfts.isel(sft=sfts.detector == "L1"), source, psi=0.1)
    both = pf.posterior(sfts, source, coherent=False, psi=[0.1, 0.2])

    def legend(posteriors, n_panels=4):
        axes = pf.plot.posterior(posteriors).axes
        assert len(axes) == n_panels
        return [text.get_text() for x in axes if x.get_legend() for text in x.get_legend().texts]

    assert legend([one, both]) == ["L1, with phases", "H1 L1, from power"]
    assert legend({"a": one, "b": pf.posterior(sfts, source)}, 9) == ["a", "b"]
    table = pf.posterior(sfts, [source], psi=0, cos_iota=1)
    assert legend(table, 1) == ["source = 100.020000 Hz"]
    with pytest.raises(ValueError, match="1 to 7 posteriors"):
        pf.plot.posterior([one] * 8)
    with pytest.raises(ValueError, match="truth must be"):
        pf.plot.posterior(one, truth={"iota": 1})
