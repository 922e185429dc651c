from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from PIL import Image

import models
import pipeline
from models import InputError
from models.axes import Axis
from pipeline.report.maps import plot_spectra, spectrum

OWN = """
    import numpy as np, xarray as xr, models
    coords = {"lat": [50.0, 45, 40], "lon": [-10.0, -5, 0, 5]}
    layout = xr.DataArray(np.zeros((3, 4)), coords, name="heat", attrs={"units": "K"})
    def build():
        return models.discrete(lambda x: 0.9 * x, layout=layout, noise_std=0.5, dt=1.0)
"""


@pytest.mark.parametrize("period", [None, 16.0])
def test_a_spectrum_finds_a_wave_and_adds_up_to_the_mean_square(period):
    axes = [Axis("y", np.arange(8.0), 8.0), Axis("x", np.arange(16.0), period)]
    wave = np.cos(2 * np.pi * 3 * (np.arange(16) + 0.5) / 16) * np.ones((8, 1))
    assert spectrum(wave, axes)[3] == pytest.approx(0.5)
    noise = np.random.default_rng(0).standard_normal((8, 16))
    assert spectrum(noise, axes).sum() == pytest.approx(np.mean(noise**2))


def test_maps_show_the_fields_and_the_reports_of_the_chosen_time_and_level():
    model, _, truth, y = models.sqg(size=8, steps=3, observed_share=0.25).simulate(seed=0)
    result = pipeline.assimilate(model, y, "letkf", truth=truth.reshape(3, 2, 8, 8))
    panels = pipeline.plot_fields(result, time=24, at={"z": 10}).axes
    np.testing.assert_array_equal(panels[0].collections[0].get_array(), truth.reshape(3, 2, 8, 8)[1, 1])
    np.testing.assert_allclose(panels[2].collections[0].get_array(), pipeline.fields(result, "error")[1, 1])
    np.testing.assert_array_equal(panels[3].lines[0].get_xydata(), model.sensor.sites.places[16:, :0:-1])
    with pytest.raises(InputError, match="the run goes from"):
        pipeline.plot_fields(result, time=100)
    with pytest.raises(InputError, match="no layout"):
        pipeline.fields(pipeline.assimilate(models.linear(dim=1), [1.0], "kalman"))


def test_a_report_on_a_simulated_flow_has_maps_an_animation_and_spectra(cli):
    line = "model=kolmogorov model.size=16 model.steps=6 method=letkf seeds=1 keep_every=2 report=true"
    assert cli(line).code == 0
    page = Path("s.report/index.html").read_text()
    assert all(f"kolmogorov_{name}" in page for name in ("maps.png", "maps.gif", "spectra.pdf"))
    with Image.open("s.report/kolmogorov_maps.gif") as gif:
        assert gif.n_frames == 3


def test_station_data_rank_the_filters_and_give_a_netcdf_file(cli, h):
    h.write("own.py", OWN)
    rng = np.random.default_rng(0)
    stations = pd.DataFrame({"lat": rng.uniform(40, 50, 8), "lon": rng.uniform(-10, 5, 8)})
    reports = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=5)}).merge(stations, how="cross")
    reports.assign(value=rng.standard_normal(40)).to_csv("reports.csv", index=False)
    done = cli(
        "model=own.py data=reports.csv data.holdout=0.25 data.reject=5 method=letkf,bsdef -m report=true"
    )
    assert "held-out RMSE" in done.out, done.err
    assert "has the lowest held-out RMSE" in Path("s.report/index.html").read_text()
    (path,) = Path("s.report").glob("estimates_*letkf*.nc")
    written = xr.load_dataset(path).heat_estimate
    np.testing.assert_array_equal(
        written, pipeline.fields(pipeline.load("s.zarr", method="letkf"), "estimate").squeeze()
    )
    assert (written.units, written.lat.units, written.time[0]) == ("K", "degrees_north", reports.date[0])


def test_the_spectra_of_a_small_grid_have_logarithmic_axes():
    layout = xr.DataArray(np.zeros((8, 8)), dims=("y", "x"))
    model, _, truth, y = models.discrete(lambda x: 0.9 * x, noise_std=0.3, layout=layout, steps=3).simulate(0)
    (panel,) = plot_spectra(pipeline.assimilate(model, y, "letkf", truth=truth), 0).axes
    assert (panel.get_xscale(), panel.get_yscale()) == ("log", "log")
