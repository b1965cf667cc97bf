"""A stream that an earlier release pickled carries on as if this one had read all its rows."""

import pickle

import pandas as pd
import pytest

from adaptrand.inference import COVARIANCES
from tests.inference.old_streams import FOLDER, STREAMS, chunks, new

pytestmark = [
    pytest.mark.filterwarnings("ignore::adaptrand.exceptions.AdaptrandWarning"),
    pytest.mark.skipif(pd.__version__ < "3", reason="the fixtures hold objects of pandas 3"),
]


def outcome(stream, cov_type):
    try:
        results = stream.fit(cov_type=cov_type, use_t=True)
    except ValueError as refusal:
        return str(refusal)
    return results.tidy(), results.basis.fit.contrasts.estimand


@pytest.mark.parametrize("cov_type", COVARIANCES)
@pytest.mark.parametrize("name", STREAMS)
def test_it_takes_the_next_chunk(name, cov_type):
    first, second = chunks()
    old = pickle.loads((FOLDER / f"{name}.pickle").read_bytes())
    found = outcome(pickle.loads(pickle.dumps(old)).update(second), cov_type)
    expected = outcome(new(name).update(first).update(second), cov_type)
    if isinstance(expected, str):
        assert found == expected
    else:
        pd.testing.assert_frame_equal(found[0], expected[0], rtol=1e-10)
        assert found[1] == expected[1]
