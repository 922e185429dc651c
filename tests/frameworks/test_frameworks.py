"""PyTorch modules and JAX functions as models, against the Kalman filter on their matrices."""

import shutil
import types
from pathlib import Path

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch
import xarray as xr

import models
import pipeline
from filters.core.tangents import flow_tangent

A = np.array([[0.9, 0.2, 0.0], [-0.2, 0.8, 0.1], [0.0, 0.1, 0.7]])
H = np.array([[1.0, 0.0, 0.5], [0.0, 1.0, 0.0]])
EXAMPLES = Path(__file__).parents[2] / "examples"


def linear(matrix, dtype=torch.float32):
    layer = torch.nn.Linear(*matrix.shape[::-1], bias=False, dtype=dtype)
    layer.weight.data = torch.tensor(matrix, dtype=dtype)
    return layer


def jax_matrix(matrix):
    own = jnp.asarray(matrix)
    return jax.jit(lambda x: x @ own.T)


FORMS = {
    "module": (linear, 1e-5),
    "double module": (lambda matrix: linear(matrix, torch.float64), 1e-12),
    "dropout": (lambda matrix: torch.nn.Sequential(linear(matrix), torch.nn.Dropout(0.5)), 1e-5),
    "torch function": (lambda matrix: lambda x: torch.matmul(x, torch.tensor(matrix).T), 1e-12),
    "own conversion": (lambda matrix: lambda x: (torch.tensor(x) @ torch.tensor(matrix).T).numpy(), 1e-8),
    "jit": (jax_matrix, 1e-5),
    "jax of one state": (lambda matrix: lambda x: jnp.dot(matrix, x), 1e-12),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("build", [models.discrete, models.sde])
def test_ekf_and_var4d_equal_the_kalman_filter(form, build):
    (make, tolerance), plain = FORMS[form], build(lambda x: x @ A.T, 0.3, lambda x: x @ H.T, dim=3, steps=6)
    model, y = build(make(A), 0.3, make(H), dim=3), plain.simulate(0).observations
    exact = pipeline.assimilate(plain, y, "kalman")
    for method in ("ekf", "var4d"):
        result = pipeline.assimilate(model, y, method)
        np.testing.assert_allclose(result.estimate, exact.estimate, atol=tolerance)
        np.testing.assert_allclose(result.spread, exact.spread, atol=tolerance)


@pytest.mark.parametrize("library", [torch, jnp])
def test_derivatives_are_exact_and_the_time_arrives(library):
    model = models.discrete(lambda x, t: library.sin(x * (1 + t)), dim=2)
    x = np.array([0.3, -1.0])
    _, slope = flow_tangent(model, x, np.eye(2), 2.0, 1.0, 1)
    np.testing.assert_allclose(slope, np.diag(3 * np.cos(3 * x)), rtol=1e-14)


@pytest.mark.parametrize("library", [torch, jnp])
def test_fields_arrive_in_their_own_shapes(library):
    layout = xr.Dataset({name: (("y", "x"), np.zeros((2, 3))) for name in "uv"})
    model = models.discrete(lambda s: {"v": s["u"], "u": library.roll(s["v"], 1, -1)}, layout=layout)
    moved = model.advance(np.arange(12.0)[None], 0.0, 1.0, None)
    assert moved[0].tolist() == [8, 6, 7, 11, 9, 10, 0, 1, 2, 3, 4, 5]


def test_a_module_is_left_in_its_mode():
    module = torch.nn.Sequential(linear(A), torch.nn.BatchNorm1d(3))
    models.discrete(module, dim=3).simulate(0)
    assert module[1].training
    assert module[1].num_batches_tracked == 0


def test_weights_belong_to_the_cell(cli, h, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = """
        import torch, models
        def build(load=True):
            net = torch.nn.Linear(2, 2)
            if load:
                net.load_state_dict(torch.load("w.pt"))
            return models.discrete(net, 0.1, dim=2, steps=3)
    """
    h.write("own.py", source)
    for count in (1, 2):
        torch.save(torch.nn.Linear(2, 2).state_dict(), "w.pt")
        assert cli("model=own.py method=etkf seeds=1").code == 0
        assert len(h.leaves()) == count
    assert "other weights each time" in cli("model=own.py model.load=false method=etkf seeds=1").err


def test_workers_have_one_thread(cli, h, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    h.write(
        "own.py",
        "import torch\ndef step(m, belief, o, r):\n    return belief, {'n': torch.get_num_threads()}",
    )
    assert cli("model=linear model.steps=2 method=own.py seeds=2 cluster=local").code == 0
    assert (h.leaf().n == 1).all()


def test_the_learned_filter_beats_its_observations():
    model, _ = pipeline.experiment("sakov2008", "method=letkf", "model.steps=420")
    run = model.simulate(0)
    result = pipeline.assimilate(
        model, run.observations, str(EXAMPLES / "learned/filter.py"), truth=run.truth, updates=100
    )
    assert result.rmse.mean() < 0.45


def test_the_learned_model_tracks_the_true_one(cli, h, spawn, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(EXAMPLES / "learned/model.py", "learned_model.py")
    h.finish(spawn("-c", "import learned_model; learned_model.learn(updates=1000)"))
    truth = (
        "truth=lorenz96 truth.dim=40 truth.obs=identity truth.obs_std=1 truth.diffusion=0 truth.start=spun_up"
    )
    done = cli(f"model=learned_model.py {truth} truth.dt=0.05 truth.steps=400 method=letkf seeds=1")
    assert done.code == 0, done.err
    assert h.leaf().rmse[0, 100:].mean() < 0.4


@pytest.mark.parametrize("library", [torch, jnp])
def test_a_weak_coupling_of_one_state_does_not_mix_the_members(library):
    model = models.discrete(lambda x: x + 1e-4 * (library.roll(x, 1) - x), dim=3, prior_mean=280.0)
    assert model.advance(np.array([[0.0] * 3, [100.0] * 3]), 0.0, 1.0, None)[:, 0].tolist() == [0, 100]


@pytest.mark.parametrize("library", [torch, jnp])
def test_a_reports_sensor_and_a_wrong_shape(library):
    layout = xr.DataArray(np.zeros((2, 3)), dims=("y", "x"))
    own, plain = (
        models.discrete(lambda x: x, 0.2, layout=layout, sensor=each.tanh) for each in (library, np)
    )
    y = np.full((3, 6), 0.4)
    np.testing.assert_allclose(
        *(pipeline.assimilate(each, y, "ekf").estimate for each in (own, plain)), atol=1e-7
    )
    with pytest.raises(models.InputError, match="must have the shapes"):
        models.discrete(lambda x: library.swapaxes(x, -1, -2), layout=layout)


@pytest.mark.parametrize("method", ["ekf", "var4d"])
@pytest.mark.parametrize(
    "double",
    [
        lambda x: torch.mul(x, 2).detach(),
        lambda x: x + torch.clone(x).detach(),
        lambda x: jax.lax.stop_gradient(2 * x),
    ],
)
def test_a_stopped_gradient_is_not_taken_for_the_derivative(double, method):
    y, plain = [1.0, 1.2, 0.8], models.discrete(lambda x: 2 * x, 0.3, lambda x: 2 * x, dim=1)
    result = pipeline.assimilate(models.discrete(double, 0.3, double, dim=1), y, method)
    np.testing.assert_allclose(result.estimate, pipeline.assimilate(plain, y, "kalman").estimate, atol=1e-6)


@pytest.mark.parametrize("array", [torch.tensor, jnp.asarray])
def test_a_mask_counts_as_weights(array):
    def weights(mask):
        return models.discrete(lambda x: x * mask, 0.1, dim=2).weights

    assert weights(array([True, False])) == weights(array([True, False])) != weights(array([True, True]))


@pytest.mark.parametrize(
    "draw",
    [
        lambda x, rng: 0.9 * x + 0.5 * torch.randn_like(x),
        lambda x, rng: 0.9 * x + 0.5 * torch.randn(x.shape, generator=rng),
        lambda x, rng: (0.9 * torch.from_numpy(x)).numpy() + 0.5 * rng.standard_normal(x.shape),
        lambda x, rng: 0.9 * x + 0.5 * jax.random.normal(rng, x.shape),
    ],
)
def test_a_simulator_draws_its_own_noise_from_the_runs_seed(draw):
    y, model = [0.8, 1.4, 0.3, -0.5], models.discrete(sample_transition=draw, dim=1, obs_std=0.7)
    exact = pipeline.assimilate(models.discrete(lambda x: 0.9 * x, 0.5, dim=1, obs_std=0.7), y, "kalman")
    before = torch.random.get_rng_state()
    first, again, other = (pipeline.assimilate(model, y, "enkf", seed, samples=4000) for seed in (0, 0, 1))
    for name in ("estimate", "spread"):
        np.testing.assert_allclose(first[name], exact[name], atol=0.05)
    assert first.estimate.equals(again.estimate)
    assert not first.estimate.equals(other.estimate)
    assert torch.equal(before, torch.random.get_rng_state())


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("kind", ["script", "trace", "loaded", "equinox", "in a module"])
def test_other_weights_make_another_model(kind, tmp_path):
    def built(seed):
        torch.manual_seed(seed)
        net = torch.nn.Sequential(torch.nn.Linear(2, 2), torch.nn.Dropout(0.5 * (kind != "trace")))
        if kind == "equinox":
            net = equinox.nn.MLP(2, 2, 4, 1, key=jax.random.key(seed))
        elif kind == "trace":
            net = torch.jit.trace(net, torch.zeros(1, 2))
        elif kind == "in a module":
            nets = types.ModuleType("nets")
            nets.__file__, nets.net = str(tmp_path / "nets.py"), net
            return models.discrete(lambda x: nets.net(x), 0.1, dim=2)
        else:
            net = torch.jit.script(net)
        if kind == "loaded":
            net.save(tmp_path / "net.pt")
            net = torch.jit.load(tmp_path / "net.pt")
        return models.discrete(lambda x: net(x), 0.1, dim=2)

    model = built(0)
    assert model.weights == built(0).weights != built(1).weights
    assert np.ptp(model.flow(np.ones((50, 2)), 0.0, 1.0), axis=0).max() < 1e-6  # no dropout


def test_a_network_gets_whole_arrays_of_a_layout_with_land():
    layout = xr.DataArray([0, np.nan, 0, 0], dims="x")
    in_torch, in_numpy = (
        models.discrete(step, 0.1, layout=layout, obs_std=0.5, steps=3)
        for step in (lambda u: torch.roll(u, 1, -1) / 2, lambda u: np.roll(u, 1, -1) / 2)
    )
    y = in_numpy.simulate(0).observations
    np.testing.assert_allclose(
        *(pipeline.assimilate(m, y, "ekf").estimate for m in (in_torch, in_numpy)), atol=1e-7
    )
