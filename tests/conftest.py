import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="session")
def data_dir():
    """The public recordings, which are not part of the repository."""
    folder = Path(os.environ.get("CELLBENCH_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        reason = f"no recordings at {folder}; set CELLBENCH_DATA"
        if os.environ.get("CI"):
            pytest.fail(reason)
        pytest.skip(reason)
    return folder
