import pytest

from ssicd.daemon.cores import divide


@pytest.mark.parametrize(
    ("cores", "parts", "shares"),
    [
        ({0, 1}, 2, [{0}, {1}]),
        ({2, 3, 5, 7, 9}, 2, [{2, 5, 9}, {3, 7}]),
        ({0, 1}, 1, [{0, 1}]),
        ({0, 1}, 3, [{0, 1}] * 3),
        ({0, 1, 2}, 2, [{0, 1, 2}] * 2),
        ({0, 1}, 0, []),
    ],
)
def test_radios_get_cores_of_their_own_where_that_is_fair(cores, parts, shares):
    assert divide(cores, parts) == shares
