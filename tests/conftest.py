"""Brokers for the tests, and the rules of a run."""

import os

# Before numpy loads: the workers already use every core.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
# Container images often set this. Each of hundreds of processes would then compile its imports.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

from contextlib import closing
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

from rcps_ops.cli.local_broker import EmbeddedBroker
from tests.support.apache_kafka import ConfiguredKafka
from tests.support.kafka import KafkaHelper

collect_ignore = ["serving/web_app.py"]  # only gunicorn imports it

# Tests whose paths start so run many trials or start processes, and count as marked `slow`.
SLOW_PATHS = (
    "tests/annotation/test_label_studio.py",
    "tests/benchmarks/",
    "tests/cli/demo/",
    "tests/cli/local_broker/",
    "tests/cli/test_replay",
    "tests/cli/test_simulate.py",
    "tests/core/test_calibrator.py",
    "tests/core/risks/test_spellings.py",
    "tests/core/heuristics/policies/test_learned.py",
    "tests/deploy/",
    "tests/docs/test_tutorial",
    "tests/docs/test_walkthrough.py",
    "tests/evaluation/test_planning.py",
    "tests/flows/",
    "tests/messages/test_decoding.py",
    "tests/serving/test_forks.py",
    "tests/serving/test_java.py",
    "tests/service/monitoring/test_server.py",
    "tests/service/test_",
    "tests/validity/",
)
BROKER_FIXTURES = {"apache_kafka", "broker"}

settings.register_profile(
    "seeded",
    derandomize=True,
    max_examples=50,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


class NothingSkips:
    """Fails a run in which any test or module was skipped.

    Hosted CI cannot have the real scores, and says so with RCPS_OPS_TEST_MAY_LACK_DATA=true.
    """

    @pytest.hookimpl(trylast=True)
    def pytest_sessionfinish(self, session):
        reporter = session.config.pluginmanager.get_plugin("terminalreporter")
        skipped = reporter.stats.get("skipped", [])
        if os.environ.get("RCPS_OPS_TEST_MAY_LACK_DATA") == "true":
            skipped = [
                each for each in skipped if "needs the real scores" not in str(each.longrepr)
            ]
        if skipped:
            reporter.write_line(f"\nWith CI=true nothing may skip, but {len(skipped)} did.")
            if session.exitstatus == pytest.ExitCode.OK:
                session.exitstatus = pytest.ExitCode.TESTS_FAILED


def pytest_configure(config):
    if os.environ.get("CI") == "true" and not hasattr(config, "workerinput"):
        config.pluginmanager.register(NothingSkips())


def pytest_make_parametrize_id(val, argname):
    # Compressed bytes hold the time, and every worker must collect the same ids.
    return argname if isinstance(val, bytes) else None


@pytest.hookimpl(tryfirst=True)  # before -m selects by the marks
def pytest_collection_modifyitems(items):
    for item in items:
        if BROKER_FIXTURES.intersection(getattr(item, "fixturenames", ())):
            item.add_marker("broker")
        if item.nodeid.startswith(SLOW_PATHS):
            item.add_marker("slow")


@pytest.fixture(scope="session")
def apache_kafka():
    """Apache Kafka, shared by a worker's tests. A test that stops a broker starts its own."""
    # By default an idle node writes a record twice a second, which is a third of its work.
    with ConfiguredKafka({"metadata.max.idle.interval.ms": 0}) as running:
        yield running


# The embedded broker saves its whole log after any write, so it must not gather every test's.
@pytest.fixture(scope="module")
def broker(request):
    """The broker that RCPS_OPS_TEST_BROKER names: `embedded` (default), `apache` or HOST:PORT."""
    choice = os.environ.get("RCPS_OPS_TEST_BROKER") or "embedded"
    if choice == "embedded":
        with EmbeddedBroker() as running:
            yield running
    elif choice == "apache":
        yield request.getfixturevalue("apache_kafka")
    else:
        yield SimpleNamespace(address=choice, properties={"bootstrap.servers": choice})


@pytest.fixture
def kafka(broker):
    with closing(KafkaHelper(broker.properties)) as helper:
        yield helper


@pytest.fixture
def real_kafka(apache_kafka):
    with closing(KafkaHelper(apache_kafka.properties)) as helper:
        yield helper
