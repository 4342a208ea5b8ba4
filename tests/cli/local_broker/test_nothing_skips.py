import os
import subprocess
import sys

import pytest

from tests.support.needs import CHECKOUT


@pytest.mark.parametrize(("ci", "workers", "status"), [("true", "1", 1), ("", "0", 0)])
def test_a_skip_fails_the_run_in_ci_only(tmp_path, ci, workers, status):
    (tmp_path / "test_skips.py").write_text("import pytest\ndef test_it(): pytest.skip('absent')")
    result = subprocess.run(
        [sys.executable, "-m", "pytest", "-p", "tests.conftest", "-n", workers],
        cwd=tmp_path,
        env={**os.environ, "CI": ci, "PYTHONPATH": str(CHECKOUT)},
        capture_output=True,
        text=True,
    )
    assert "1 skipped" in result.stdout
    assert result.returncode == status
