"""The flows against closed forms and conserved quantities."""

import numpy as np
import pytest
from scipy import linalg

import models
from models.problems.flows import flow_model, kolmogorov, qg, sqg


def smooth_noise(shape, waves, seed=0):
    """Periodic, with wave numbers up to `waves`."""
    numbers = np.abs(np.fft.fftfreq(shape[-1], 1 / shape[-1]))
    is_kept = (np.maximum(numbers[:, None], numbers) <= waves) & (numbers[:, None] + numbers > 0)
    field = np.fft.ifft2(np.fft.fft2(np.random.default_rng(seed).standard_normal(shape)) * is_kept).real
    return field / field.std()


def grid(size):
    return np.meshgrid(*[2 * np.pi * np.arange(size) / size] * 2, indexing="ij")


def test_kolmogorov_reaches_its_laminar_solution():
    y, _ = grid(16)
    rate = 0.02 * 16 + 0.1
    found = kolmogorov.integrator(16, 0.02, 0.1, 4.0)(np.zeros((16, 16)), 20)
    np.testing.assert_allclose(found, -4 * np.cos(4 * y) * (1 - np.exp(-rate)) / rate, atol=1e-4)


def test_kolmogorov_advects_in_the_right_direction():
    """ψ = −cos x − cos 2y / 4, so ωₜ = −J(ψ, ω) = (3/2) sin x sin 2y."""
    y, x = grid(16)
    start = 0.01 * (np.cos(x) + np.cos(2 * y))
    change = (kolmogorov.integrator(16, 0, 0, 0)(start, 10) - start) / 0.5
    np.testing.assert_allclose(change, 1e-4 * 1.5 * np.sin(x) * np.sin(2 * y), atol=2e-6)


def test_kolmogorov_conserves_energy_and_enstrophy_without_force_and_friction():
    start, numbers = smooth_noise((32, 32), 5), np.fft.fftfreq(32, 1 / 32)
    end = kolmogorov.integrator(32, 0, 0, 0)(start, 100)
    assert np.std(end - start) > 0.5
    for weight in (1.0, 1 / np.maximum(numbers[:, None] ** 2 + numbers**2, 1)):
        before, after = (np.sum(weight * np.abs(np.fft.fft2(each)) ** 2) for each in (start, end))
        assert after == pytest.approx(before, rel=1e-3)


def test_sqg_relaxes_to_its_jet():
    found = sqg.integrator(16, 2.25, diffusion=np.inf)(np.zeros((2, 16, 16)), 72)
    np.testing.assert_allclose(
        found, np.broadcast_to(sqg.equilibrium(16)[:, None] * -np.expm1(-0.1), found.shape), atol=1e-4
    )


def test_sqg_agrees_with_a_tendency_by_fourier_transforms():
    theta, k = smooth_noise((2, 16, 16), 3), 2 * np.pi * np.fft.fftfreq(16, 2e7 / 16)
    mu, waves = np.maximum(np.hypot(k[:, None], k) * 1e6, 1e-3), np.fft.fft2(theta) / 0.00306
    psi = (
        1e4
        / mu
        * np.array(
            [waves[1] / np.sinh(mu) - waves[0] / np.tanh(mu), waves[1] / np.tanh(mu) - waves[0] / np.sinh(mu)]
        )
    )
    psi_x, psi_y, theta_x, theta_y = (
        np.fft.ifft2(1j * own * f).real for f in (psi, waves) for own in (k, k[:, None])
    )
    tendency = -2.25 * 0.00306 * (psi_x * theta_y - psi_y * theta_x)
    found = (sqg.integrator(16, 2.25, np.inf, np.inf)(theta, 1) - theta) / 1200
    assert np.std(found - tendency) < 0.02 * np.std(tendency)  # it changes by 1% in the step


def test_sqg_conserves_each_surfaces_variance_without_relaxation_and_diffusion():
    start = 5 * smooth_noise((2, 16, 16), 4)
    end = sqg.integrator(16, 2.25, np.inf, np.inf)(start, 150)
    assert np.std(end - start) > 3
    np.testing.assert_allclose(end.var(axis=(1, 2)), start.var(axis=(1, 2)), rtol=1e-3)


def test_qg_agrees_with_its_linear_equation_solved_densely():
    """A weak wind on an ocean at rest: (∇² − F) ψₜ = −ψₓ − A ∇⁶ψ + wind."""
    inner, h = 15, 1 / 16
    eye = np.eye(inner)
    second, first = (
        (np.eye(inner, k=1) + np.eye(inner, k=-1) - 2 * eye) / h**2,
        (np.eye(inner, k=1) - np.eye(inner, k=-1)) / (2 * h),
    )
    laplacian = np.kron(second, eye) + np.kron(eye, second)
    inverse = np.linalg.inv(laplacian - 1600 * np.eye(inner**2))
    rate = inverse @ (-np.kron(eye, first) - 1e-9 * np.linalg.matrix_power(laplacian, 3))
    wind = inverse @ np.repeat(-1e-3 * 2 * np.pi * np.sin(2 * np.pi * h * np.arange(1, 16)), inner)
    exact = np.linalg.solve(rate, (linalg.expm(100 * rate) - np.eye(inner**2)) @ wind)
    found = qg.integrator(17, 1e-9, 1e-3)(np.zeros((17, 17)), 80)
    np.testing.assert_allclose(found[1:-1, 1:-1].ravel(), exact, atol=1e-3 * np.abs(exact).max())


def test_qg_conserves_energy_without_wind_and_friction():
    window = np.sin(np.pi * np.arange(33) / 32) ** 2
    start = 10 * smooth_noise((33, 33), 4) * np.outer(window, window)
    end = qg.integrator(33, 0.0, 0.0)(start, 100)

    def energy(psi):
        return 32**2 * sum(np.sum(np.diff(psi, axis=axis) ** 2) for axis in (0, 1)) + 1600 * np.sum(psi**2)

    assert np.std(end - start) > 0.5 * np.std(start)
    assert energy(end) == pytest.approx(energy(start), rel=1e-3)


def test_tracks_move_and_see_the_stream_function():
    model = models.qg(size=17, reports=20, steps=6, obs_std=1e-9)
    _, times, truth, observations = model.simulate(0)
    indices = [(model.sensor.at(time, None).sites.places @ [17, 1]).astype(int) for time in times]
    assert len({own[0] for own in indices}) > 1
    np.testing.assert_allclose(observations, np.take_along_axis(truth, np.array(indices), 1), atol=1e-7)


def test_a_climate_is_made_once_and_again_if_its_file_is_damaged(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    calls = []

    def load():
        monkeypatch.setattr(flow_model, "_IN_MEMORY", {})
        return flow_model.climate("own", (1.0,), lambda: calls.append(1) or np.arange(3.0)).tolist()

    assert (load(), load(), len(calls)) == ([0, 1, 2], [0, 1, 2], 1)
    (path,) = tmp_path.rglob("*.npz")
    path.write_bytes(path.read_bytes()[:-30])
    assert (load(), len(calls)) == ([0, 1, 2], 2)
