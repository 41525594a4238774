import subprocess

import pytest
from hypothesis import settings
from support import BROKERS, Background, OpenBroker

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(params=BROKERS)
def broker(request):
    return request.param


@pytest.fixture
def open_broker(broker, tmp_path):
    """Somebody else's broker: no logins and no access rules."""
    started = OpenBroker(broker, tmp_path)
    yield started
    started.stop()


@pytest.fixture
def start(tmp_path):
    """Starts `commonwatt ...` in the background, and ends it with the test."""
    started = []

    def start_one(*arguments, **options):
        started.append(Background(tmp_path / f"process-{len(started)}", arguments, **options))
        return started[-1]

    yield start_one
    for process in started:
        process.terminate()
    for process in started:
        try:
            process.wait(10)
        except subprocess.TimeoutExpired:
            process.kill()
