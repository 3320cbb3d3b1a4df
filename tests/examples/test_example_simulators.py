"""The examples' simulators against closed forms and plain event-by-event versions."""

import numpy as np
import pytest
from scipy import stats

from examples import (
    ambulances,
    assemble_to_order,
    bike_share,
    circuit_board,
    fuel_burn,
    newsvendor,
)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_the_kinds_of_customer_are_those_of_gumbel_utilities(rng):
    cheap, dear = 0.5 + rng.gumbel(-np.euler_gamma, size=(2, 200_000))
    both = (cheap > 0) & (dear > 0)
    kinds = [both & (dear > cheap), both & (cheap > dear), ~both & (dear > 0), ~both & (cheap > 0)]
    assert newsvendor.SHARES[:4] == pytest.approx(np.mean(kinds, axis=1), abs=0.004)
    assert newsvendor.SHARES.sum() == pytest.approx(1)


@pytest.mark.parametrize("stock", [(0, 0), (0, 20), (5, 30), (30, 4), (17, 17), (40, 40)])
def test_newsvendor_profit_is_that_of_serving_customers_in_turn(rng, stock):
    wishes = [(1, 0), (0, 1), (1,), (0,), ()]

    def serve(queue):
        left, profit = list(stock), -5 * stock[0] - 10 * stock[1]
        for kind in queue:
            for product in [product for product in wishes[kind] if left[product]][:1]:
                left[product] -= 1
                profit += (8, 18)[product]
        return profit

    queues = rng.integers(5, size=(20, 40))
    assert newsvendor.profits(stock, queues).tolist() == [serve(queue) for queue in queues]


def test_every_allocation_places_all_bikes_within_the_docks(rng):
    for shares in [*rng.random((50, 3)), (0, 0, 0), (1, 1, 1), (0, 1, 0)]:
        bikes = bike_share.allocate(dict(zip(bike_share.SPACE, shares, strict=True))).values()
        assert sum(bikes) == bike_share.BIKES
        assert 0 <= min(bikes) <= max(bikes) <= bike_share.STATIONS_EACH * bike_share.DOCKS


def test_trips_are_spoilt_by_empty_stations_and_by_full_ones(rng):
    def spoilt(bikes, trips):
        return bike_share.spoilt_trips(dict.fromkeys(bike_share.DISTRICTS, bikes), trips, rng)

    assert spoilt(0, 200) == 200
    assert spoilt(150, 30) == 0
    # With every dock taken, a lone rider finds room only where the ride began.
    assert 0.9 < np.mean([spoilt(300, 1) for _ in range(200)]) < 1


def test_an_ambulance_drives_north_first_and_stops_at_its_base():
    start, end = np.tile([[5.0], [1.0]], 3), np.tile([[1.0], [4.0]], 3)
    places = ambulances.on_the_way(start, end, np.array([2.0, 4.0, 99.0]))
    assert places.T.tolist() == [[5, 3], [4, 4], [1, 4]]


def test_rare_calls_are_reached_from_the_nearest_base(monkeypatch, rng):
    monkeypatch.setattr(ambulances, "CALL_GAP", 1e7)
    bases = np.array([[4.0, 20.0], [12.0, 9.0], [25.0, 22.0]])
    config = {"east": 6, "north": 21} | dict(zip(ambulances.SPACE, bases.ravel(), strict=True))
    calls = stats.triang([0.2, 0.7], scale=30).rvs((50_000, 1, 2), random_state=rng)
    nearest = np.abs(calls - bases).sum(2).min(1).mean()
    assert ambulances.simulate(config, seed=1, days=20_000) == pytest.approx(nearest, rel=0.02)
    monkeypatch.undo()
    assert ambulances.simulate(config, seed=1, days=200) > 1.2 * nearest  # it is often busy


def month_by_events(demand, targets, rng):
    """Stock is a count here, and holding is paid between events."""
    ato = assemble_to_order
    stock, making, now, profit = list(targets), [[] for _ in targets], 0.0, 0.0
    while now < ato.DAYS:
        later = min(now + rng.exponential(1 / (12 * demand)), ato.DAYS)
        for item, due in enumerate(making):
            profit -= 2 * stock[item] * (later - now)
            while due and due[0] <= later:
                profit -= 2 * (later - due.pop(0))
                stock[item] += 1
        now = later
        items = np.flatnonzero(ato.NEEDS[rng.multinomial(1, ato.ORDERS_A_DAY / 12).argmax()])
        if now < ato.DAYS and all(stock[item] for item in items if item < 6):
            for item in [item for item in items if stock[item]]:
                stock[item] -= 1
                profit += item + 1
                days = ato.DAYS_TO_MAKE[item] * rng.normal(1, 0.15)
                making[item].append(max([now, *making[item]]) + days)
    return profit / ato.DAYS


@pytest.mark.parametrize(
    ("demand", "targets"), [(1.3, [4, 2, 3, 5, 2, 6, 3, 1]), (0.6, [20, 0, 1, 9, 3, 2, 0, 7])]
)
def test_assemble_to_order_agrees_with_an_event_simulation(rng, demand, targets):
    fast = assemble_to_order.daily_profits(
        np.full((300, 1), demand), np.tile(targets, (300, 1)), rng
    )
    slow = [month_by_events(demand, targets, rng) for _ in range(40)]
    assert fast.mean() == pytest.approx(np.mean(slow), abs=3 * stats.sem(slow))
    assert fast.std() == pytest.approx(np.std(slow), rel=0.35)


def test_the_atmosphere_is_the_standard_one():
    assert fuel_burn.atmosphere(10_000) == pytest.approx((0.9046, 328.4), rel=1e-3)
    assert fuel_burn.atmosphere(50_000) == pytest.approx((0.1865, 295.1), rel=1e-3)


def test_an_elliptic_load_has_prandtls_even_downwash():
    circulation = np.sqrt(1 - (fuel_burn.Y / fuel_burn.HALF_SPAN) ** 2)
    downwash = fuel_burn.DOWNWASH @ circulation
    assert downwash == pytest.approx(1 / (4 * fuel_burn.HALF_SPAN), rel=0.01)


def test_a_wing_carries_the_weight_and_a_soft_one_unloads_its_tip():
    stiff, soft = (
        fuel_burn.lift_per_metre(np.zeros(20), np.full(20, skin), 2e6, 1e4, 0.84)
        for skin in (0.04, 0.004)
    )
    assert 2 * np.array([stiff, soft]) @ fuel_burn.WIDTH == pytest.approx(2e6)
    assert soft[-5] < 0.9 * stiff[-5]


def test_the_skin_can_be_too_thin_and_too_thick():
    thin, right, thick = (
        fuel_burn.mean_fuel_burn({"skin_mm": skin, "twist_degrees": [1, 2, 3, 4, 4]})
        for skin in ([2, 2, 2], [13, 6, 2], [40, 40, 40])
    )
    assert right < min(thin, thick)


def test_the_heat_solver_converges_at_second_order():
    def error(cells):
        wave = np.sin(np.pi * (np.arange(cells) + 0.5) / cells)
        exact = np.outer(wave, wave)
        watts = circuit_board.WATTS_A_DEGREE * 2 * (np.pi / cells) ** 2 * exact
        return np.abs(circuit_board.temperatures(watts) - exact).max()

    assert error(20) < 0.003
    assert error(20) / error(40) == pytest.approx(4, rel=0.02)


def test_the_coarse_board_is_biased_but_ranks_layouts_like_the_fine_one():
    layouts = [{"first": [40 + gap, 55], "second": [40 - gap, 55]} for gap in (0, 10, 20)]
    coarse, fine = (
        np.array([circuit_board.penalty(layout | {"source": source}) for layout in layouts])
        for source in ("coarse", "fine")
    )
    assert (fine - coarse).min() > 1
    assert coarse.argsort().tolist() == fine.argsort().tolist()
