"""Rows sharded over several CPU devices, and over two processes on loopback, against one device."""

import json
import socket
import subprocess
import sys

import numpy as np
import pytest

from tests.integration.devices import sharded_fit

pytestmark = pytest.mark.xdist_group("sharding")


@pytest.fixture(scope="module")
def one_device():
    return sharded_fit.estimates(sharded_fit.fit(400, 9000, None))


def run_processes(tmp_path, *arguments):
    paths = [tmp_path / f"{index}.json" for index in range(len(arguments))]
    commands = (
        [sys.executable, sharded_fit.__file__, path, *more] for path, more in zip(paths, arguments, strict=True)
    )
    processes = [subprocess.Popen(command) for command in commands]
    try:
        assert [process.wait(timeout=600) for process in processes] == [0] * len(processes)
    finally:
        for process in processes:
            process.kill()
    return [json.loads(path.read_text()) for path in paths]


def assert_agree(estimates, reference):
    # Four standard errors: a false alarm in one of 5,000 runs for the three.
    for name, (mean, error) in estimates.items():
        assert abs(mean - reference[name][0]) < 4 * np.hypot(error, reference[name][1]), name


@pytest.mark.slow
def test_four_devices_give_the_same_posterior_and_no_more_traffic_for_more_rows(tmp_path, one_device):
    (result,) = run_processes(tmp_path, [])
    assert result["devices"] == 4
    assert_agree(result["estimates"], one_device)
    few_rows, thousand_times_more = result["traffic"]
    assert 0 < thousand_times_more <= few_rows


@pytest.mark.slow
def test_two_processes_give_the_same_posterior(tmp_path, one_device):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    first, second = run_processes(tmp_path, [port, "0"], [port, "1"])
    assert first == second and first["devices"] == 2
    assert_agree(first["estimates"], one_device)
