"""The sun, the house and the air against their closed forms."""

import math

import numpy as np
import pytest

from bms.virtual.house import House, HouseSpec
from bms.virtual.site import Site
from bms.virtual.sun import Sun, SunSpec
from hal.virtual.sensor import DAY_S


def sampled(of_time, days, step_s):
    return np.array([of_time(time_s) for time_s in np.arange(0, days * DAY_S, step_s).tolist()])


@pytest.mark.parametrize(
    ("latitude_deg", "day", "declination_deg"), [(45, 172, 23.44), (45, 355, -23.44), (-34, 172, 23.44), (0, 81, 0)]
)
def test_a_clear_day_has_the_length_and_the_energy_of_the_sunrise_equation(latitude_deg, day, declination_deg):
    site = Site(latitude_deg=latitude_deg, start_day=day, start_h=0)
    power_w = sampled(Sun(SunSpec(peak_w=1000, cloudiness=0), site, np.random.default_rng(1)).power_w, 1, 60)
    latitude, declination = np.radians([latitude_deg, declination_deg])
    sunset = math.acos(-math.tan(latitude) * math.tan(declination))
    height = sunset * np.sin(latitude) * np.sin(declination) + np.cos(latitude) * np.cos(declination) * np.sin(sunset)
    assert (power_w > 0).mean() == pytest.approx(sunset / math.pi, abs=0.002)
    assert power_w.mean() == pytest.approx(1000 * height / math.pi, rel=0.002)
    assert power_w.argmax() == 12 * 60


def test_clouds_shade_their_share_and_days_differ():
    site = Site(latitude_deg=0, start_h=0)
    sun = Sun(SunSpec(peak_w=1, cloudiness=0.4), site, np.random.default_rng(1))
    clear, found = (sampled(each, 200, 1800).reshape(200, -1).sum(axis=1) for each in (site.sun_height, sun.power_w))
    assert found.sum() / clear.sum() == pytest.approx(1 - 0.4 * 0.75, abs=0.04)
    assert (found / clear).min() < 0.35 and (found / clear).max() > 0.95


def test_a_house_draws_its_base_and_its_appliances_mean():
    spec = HouseSpec(base_w=150, appliances_per_day=48, appliance_w=2000, appliance_s=900)
    power_w = sampled(House(spec, np.random.default_rng(1)).power_w, 100, 600)
    assert power_w.mean() == pytest.approx(150 + 2000 * 0.5, rel=0.05)
    assert (power_w == 150).mean() == pytest.approx(math.exp(-0.5), abs=0.02)


def test_the_days_do_not_depend_on_the_step():
    def made():
        return Sun(SunSpec(), Site(), np.random.default_rng(1)), House(HouseSpec(), np.random.default_rng(1))

    for fine, coarse in zip(made(), made(), strict=True):
        assert np.array_equal(sampled(fine.power_w, 2, 60)[::60], sampled(coarse.power_w, 2, 3600))


@pytest.mark.parametrize(("latitude_deg", "warmest_day"), [(45, 202), (-45, 20)])
def test_the_air_is_warmest_in_the_afternoon_a_month_after_midsummer(latitude_deg, warmest_day):
    site = Site(latitude_deg=latitude_deg, start_day=1, start_h=0, daily_swing_k=3, seasonal_swing_k=10)
    warmth_k = sampled(site.warmth_k, 365, 3600)
    day, hour = divmod(warmth_k.argmax(), 24)
    assert (day + 1, hour) == (pytest.approx(warmest_day, abs=1), 15)
    assert (warmth_k.min(), warmth_k.mean(), warmth_k.max()) == pytest.approx((-13, 0, 13), abs=0.01)
