"""`calibrate` inverts the closed forms, or says what can be reached."""

import numpy as np
import pytest

import furbi_numpyro as furbi


def prior_of(theta=1.0, z=0.0, rho=-0.9, groups=2):
    return furbi.NFuRBI(furbi.Additive(furbi.GammaProcess(theta), z), furbi.NormalBase(0.0, 1.0, rho), groups)


@pytest.mark.parametrize("bounds", [None, (0.01, 50.0)])
def test_theta_from_clusters(bounds):
    theta = furbi.calibrate(prior_of, bounds, num_clusters=5, sizes=[50, 50])
    assert (theta / (theta + np.arange(100))).sum() == pytest.approx(5, rel=1e-6)


@pytest.mark.parametrize(
    ("make_prior", "correlation", "expected"),
    [
        (prior_of, -0.3, 2.0),
        (lambda rho: prior_of(rho=rho), -0.2, -0.4),
        (lambda rho: prior_of(rho=rho), 0.0, 0.0),
        (lambda rho: prior_of(rho=rho), 0.5, 1.0),
        (lambda z: prior_of(1.5, z, 1.0), 0.209502, 0.4),
        (lambda z: prior_of(1.5, z, 1.0), 0.0, 1.0),
        (lambda sigma: furbi.NFuRBI(furbi.EqualJumps(furbi.StableProcess(sigma)), furbi.NormalBase(0, 1, 1)), 0.3, 0.7),
        (lambda rho: furbi.NFuRBI(furbi.PitmanYor(1, 0), furbi.MultivariateNormalBase(0, np.eye(3), rho)), 0.1, 0.2),
    ],
)
def test_correlation_without_bounds(make_prior, correlation, expected):
    assert furbi.calibrate(make_prior, correlation=correlation) == pytest.approx(expected, abs=1e-5)


def test_z_from_clusters():
    z = furbi.calibrate(lambda z: prior_of(z=z), (0, 1), num_clusters=7, sizes=[50, 50])
    assert prior_of(z=z).expected_num_clusters([50, 50]) == pytest.approx(7, rel=1e-6)


def test_a_crossing_between_the_ends_is_found():
    assert abs(furbi.calibrate(lambda x: prior_of(rho=x**2), (-1, 1), correlation=0.125)) == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("make_prior", "wish", "reachable"),
    [
        (lambda rho: prior_of(rho=rho), {"correlation": 0.7}, r"-0\.5 to 0\.5"),
        (lambda rho: prior_of(rho=rho, groups=3), {"correlation": -0.4}, r"-0\.25 to 0\.5"),
        (lambda z: prior_of(z=z), {"num_clusters": 9, "sizes": [2, 2]}, r"2\.08333 to 3"),
    ],
)
def test_an_unreachable_wish_gets_the_range(make_prior, wish, reachable):
    with pytest.raises(ValueError, match=f"reachable range is {reachable}"):
        furbi.calibrate(make_prior, **wish)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "give one of"),
        ({"num_clusters": 3, "sizes": [5, 5], "correlation": 0.1}, "give one of"),
        ({"num_clusters": 3}, "needs `sizes`"),
        ({"correlation": np.nan}, "`correlation` must be finite"),
        ({"correlation": 0.1, "bounds": (2, 1)}, "low < high"),
        ({"correlation": 0.1, "bounds": (-1, 1)}, "`theta` must be positive"),
        ({"correlation": 0.1, "make_prior": prior_of()}, "must be a function"),
        ({"correlation": 0.1, "make_prior": furbi.GammaProcess}, "must return an NFuRBI"),
        ({"correlation": 0.1, "make_prior": lambda theta: prior_of(theta, z=2)}, "give `bounds`.*`z` must be"),
    ],
)
def test_bad_requests_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        furbi.calibrate(**{"make_prior": prior_of} | arguments)
