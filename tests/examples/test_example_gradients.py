"""The examples that return gradients. Their CSV files are made up here."""

import math
import re
import sys
from datetime import datetime, timedelta

import gpytorch
import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal

import raybo
from examples import airline, hypergradients, kissgp, ski, taxi
from examples.datasets import digits
from examples.tables import moment, number, read_columns

KERNEL = {"variance": 2.0, "lengthscale": 0.7, "noise": 0.4}
MIXTURE = dict(zip(airline.SPACE, [0.6, 0.95, 0.01, 0.2, 2.1, 0.1], strict=True))
COLUMNS = {"date": moment, "passengers": number}


@pytest.fixture
def folder(tmp_path):
    rng = np.random.default_rng(0)
    rows = ["tpep_pickup_datetime,tpep_dropoff_datetime," + ",".join(taxi.PLACES)]
    for minute in rng.integers(0, 10 * taxi.DAY, 100).tolist():
        start = datetime(2016, 1, 1) + timedelta(minutes=minute)
        ends = rng.normal([-73.97, 40.75], 0.02, (2, 2))
        end = start + timedelta(minutes=round(3 + 300 * math.dist(*ends)))
        rows.append(",".join(map(str, [start, end, *ends.ravel()])))
    (tmp_path / taxi.FILE).write_text("\n".join(rows) + "\n")

    rows = ["Date,Passengers"]
    for i in range(36):
        passengers = 100 * math.exp(0.01 * i + 0.2 * math.sin(i * math.pi / 6))
        rows.append(f"{1949 + i // 12}-{1 + i % 12:02},{passengers:.0f}")
    (tmp_path / airline.FILE).write_text("\n".join(rows) + "\n")
    return tmp_path


def assert_gradient(function, config, names):
    """Against central differences."""

    def slope(name):
        step = 1e-5 * config[name]
        up, down = (function(config | {name: config[name] + s})[0] for s in (step, -step))
        return (up - down) / (2 * step)

    _, gradient = function(config)
    assert all(gradient.values())
    assert gradient == pytest.approx({name: slope(name) for name in names}, rel=1e-4)


def test_taxi_gradient(folder):
    data = taxi.load(folder / taxi.FILE, 100)
    config = dict(zip(taxi.SPACE, [120, 1e3, 1e-4, 2e-4, 1e-3, 5e-5], strict=True))
    assert_gradient(lambda config: taxi.error(config, *data), config, taxi.SCALES)


def test_taxi_weighs_neighbours_across_midnight_and_falls_back_on_the_mean():
    def trips(times, minutes):
        return taxi.Trips(np.array([[t, 0, 0, 0, 0] for t in times], float), np.array(minutes))

    train = trips([taxi.DAY - 5, 25, 300], [10.0, 20.0, 60.0])
    config = dict.fromkeys(taxi.SCALES, 1.0) | {"window": 30}
    assert taxi.error(config, train, trips([5], [0.0]))[0] == pytest.approx((4 * 10 + 20) / 5)
    assert taxi.error(config, train, trips([700], [0.0]))[0] == pytest.approx(30)


def test_taxi_drops_implausible_trips_and_validates_on_the_latest(folder):
    with (folder / taxi.FILE).open("a") as file:
        file.write(
            "2016-01-30 10:00:00,2016-01-30 12:57:00,-74,40.7,-73.9,40.8\n"
            "2016-01-02 10:00:00,2016-01-02 10:10:00,0,0,-73.9,40.8\n"
            "2016-01-02 10:00:00,2016-01-03 09:50:00,-74,40.7,-73.9,40.8\n"
            "2016-01-02 10:00:00,2016-01-02 09:50:00,-74,40.7,-73.9,40.8\n"
            "2016-01-02 10:00:00,2016-01-02 10:10:00,NA,,-73.9\n"
        )
    train, validation = taxi.load(folder / taxi.FILE, 1000)
    assert (len(train.minutes), len(validation.minutes), validation.minutes[-1]) == (90, 11, 177)


def test_airline_gradient(folder):
    data = airline.load(folder / airline.FILE)
    assert_gradient(lambda c: airline.negative_log_likelihood(c, *data), MIXTURE, airline.SPACE)


def test_the_spectral_mixture_kernel_is_gpytorchs():
    weights, means, variances = torch.tensor(list(MIXTURE.values())).double().view(2, 3).T
    oracle = gpytorch.kernels.SpectralMixtureKernel(num_mixtures=2).double()
    oracle.mixture_weights = weights
    oracle.mixture_means = means.view(2, 1, 1)
    oracle.mixture_scales = variances.sqrt().view(2, 1, 1)
    years = torch.linspace(0, 3, 20).double()
    assert torch.allclose(
        airline.kernel(MIXTURE, years, years), oracle(years).to_dense(), atol=1e-6
    )


def test_a_yearly_component_forecasts_a_yearly_cycle(folder):
    years, logs = airline.load(folder / airline.FILE)
    config = dict(zip(airline.SPACE, [1, 1, 1e-4, 2, 0, 1e-2], strict=True))
    predicted = airline.forecast(config, years[:30], logs[:30], years[30:])
    assert torch.allclose(predicted, logs[30:], atol=0.05)


@pytest.mark.parametrize("model", [{}, {"units": 16}], ids=["logistic", "mlp"])
def test_hypergradients(model):
    data = digits()
    config = {"lr": 0.2, "l2": 0.01, "batch_size": 256, "epochs": 2, **model}
    assert_gradient(lambda c: hypergradients.validation_loss(c, data, 0), config, ["lr", "l2"])


def test_ski_gradient():
    data = ski.put_on_grid(*kissgp.make_data(300), 20)
    assert_gradient(lambda config: ski.negative_log_likelihood(data, **config), KERNEL, KERNEL)


@pytest.mark.parametrize("lengthscale", [0.1, 1, 10])
def test_ski_on_a_fine_grid_is_the_dense_gp_and_on_a_coarse_one_is_not(lengthscale):
    x, y = kissgp.make_data(200)
    dense = 2 * np.exp(-(((x[:, None] - x) / lengthscale) ** 2) / 2) + 0.4 * np.eye(len(x))
    exact = -multivariate_normal(cov=dense).logpdf(y) / len(x)
    fine, coarse = (
        ski.negative_log_likelihood(ski.put_on_grid(x, y, m), 2, lengthscale, 0.4)[0]
        for m in (1000, 6)
    )
    assert fine == pytest.approx(exact, abs=1e-5)
    assert coarse != pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("Date,Passengers\r\n1949-02,1.5\r\n\r\n", "utf-8-sig"),
        ("passengers\tdate\n1.5\t1949-02-01\n", "utf-16"),
        ('Données\n\nDate;"#Passengers";Note\n1949/2/1 0:00; 1,5 ;été\n;;\n', "cp1252"),
    ],
)
def test_tables_are_read_as_spreadsheets_save_them(tmp_path, text, encoding):
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    assert read_columns(tmp_path / "a.csv", COLUMNS) == [[datetime(1949, 2, 1), 1.5]]


@pytest.mark.parametrize(
    ("example", "text", "message"),
    [
        (airline, None, "airline_passengers.csv: No such file"),
        (airline, "PAR1" * 50_000, "expected a CSV header with one each of date, passengers"),
        (airline, "Date,Passengers\n01/02/1949,3", "line 2: date: expected a date such as"),
        (airline, "Date,Passengers\n1949-01,inf", "line 2: passengers: expected a number"),
        (airline, "Date,Passengers\n1949-01,3", "expected 12 or more months"),
        (airline, "Date,Passengers\n" + "1949-01,0\n" * 12, "above 0, got 0.0 in 1949-01"),
        (taxi, "pickup_datetime,dropoff_datetime," + ",".join(taxi.PLACES), "got 0 in 0 rows"),
    ],
    ids=["absent", "binary", "date", "number", "short", "zero", "no trips"],
)
def test_bad_data_is_explained(monkeypatch, capsys, tmp_path, example, text, message):
    if text:
        (tmp_path / example.FILE).write_text(text)
    monkeypatch.setattr(sys, "argv", ["example", f"--data={tmp_path}"])
    with pytest.raises(SystemExit):
        example.main()
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_every_example_runs_on_ray(local_ray, monkeypatch, capsys, folder):
    runs = [
        (taxi, f"--data={folder}"),
        (airline, f"--data={folder}"),
        (hypergradients, "logistic --epochs 2"),
        (hypergradients, "mlp --epochs 2"),
        (kissgp, "--points 2000 --budget 4"),
    ]
    results, minimize = [], raybo.minimize

    def one_worker(*args, **options):  # each worker takes seconds to start
        results.append(minimize(*args, workers=1, **options))
        return results[-1]

    monkeypatch.setattr(raybo, "minimize", one_worker)
    for i, (example, arguments) in enumerate(runs):
        limits = ["--trials=6", f"--storage={folder / str(i)}"]
        monkeypatch.setattr(sys, "argv", ["example", *arguments.split(), *limits])
        example.main()
        assert re.search(r"Best configuration: \{.+\}\n.+: -?\d+\.\d+", capsys.readouterr().out)
        assert len(results[-1].trials) >= 4
        assert all(trial.state != "failed" for trial in results[-1].trials)
