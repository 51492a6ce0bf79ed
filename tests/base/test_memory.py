"""The limits are those that each test writes, in the forms of the Linux kernel's manual of control groups."""

import math
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from linfit._base.cached import cached_property
from linfit._base.memory import control_group_limit


@pytest.mark.parametrize(
    ("membership", "files", "limit"),
    [
        ("0::/", {"memory.max": "max"}, math.inf),
        ("0::/jobs/7", {"jobs/7/memory.max": "max", "jobs/memory.max": "4000", "memory.max": "9000"}, 4000),
        ("0::/docker/hidden", {"memory.max": "5000"}, 5000),
        ("5:cpu:/other\n4:memory,swap:/a/b\n0::/", {"memory/a/b/memory.limit_in_bytes": "3000"}, 3000),
        ("4:memory:/a/b", {"memory/a/memory.limit_in_bytes": "2000", "memory/c/memory.limit_in_bytes": "1"}, 2000),
    ],
)
def test_the_lowest_limit_of_the_nested_groups_counts(tmp_path, membership, files, limit):
    contents = {"proc/self/cgroup": membership} | {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in contents.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert control_group_limit(tmp_path) == limit


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
def test_ulimit_counts_less_what_is_in_use():
    program = (
        "import resource; from linfit._base.memory import installed_bytes;"
        "resource.setrlimit(resource.RLIMIT_AS, (2_000_000_000,) * 2); print(installed_bytes())"
    )
    left = float(subprocess.run([sys.executable, "-c", program], capture_output=True, check=True).stdout)
    assert 0 < left < 1.95e9


def test_two_objects_compute_a_cached_value_side_by_side():
    meeting = threading.Barrier(2, timeout=30)

    class Factor:
        @cached_property
        def value(self):
            return meeting.wait()

    factors = [Factor(), Factor()]
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(lambda factor: factor.value, factors))
    assert sorted(found) == [0, 1]
    assert [factor.value for factor in factors] == found
