import os

import pytest

from atsm_bayes.support.parallel import usable_cores


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="It sets the affinity.")
def test_cores_are_counted_by_affinity(monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        assert usable_cores() == 1
    finally:
        os.sched_setaffinity(0, allowed)
