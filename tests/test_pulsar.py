import pytest

from mlanlib._pulsar import Pulsar, same_pulsar

B1937, TUC, DOUBLE = (294.911, 21.583), (6.02, -72.08), (114.46, -30.66)


@pytest.mark.parametrize(
    ("one", "other", "same"),
    [
        (("B1937+21", B1937), ("J1939+2134", B1937), True),
        (("B1937+21",), ("J1939+2134", B1937), True),
        (("1855+09",), ("J1857+0943",), True),
        (("B1821-24A",), ("J1824-2452A",), True),
        (("B1937+21",), ("J1909-3744",), False),
        (("0337+17",), ("J0337+1715",), True),
        (("J0636+5129", (99.02, 51.483)), ("J0636+5128", (99.02, 51.483)), True),
        (("J0636+5129",), ("J0636+5128",), False),
        (("J0437-4715", B1937), ("J1939+2134", B1937), False),
        (("J0024-7204C", TUC), ("J0024-7204D", TUC), False),
        (("B0021-72C", TUC), ("J0024-7204C", TUC), True),
        (("47TucC", TUC), ("J0024-7204aa", TUC), False),
        (("J0737-3039A", DOUBLE), ("J0737-3039B", DOUBLE), False),
        (("J0737-3039A", DOUBLE), ("0737-3039", (114.5, -30.6)), True),
        (("target", DOUBLE), ("J1939+2134", B1937), False),
        (("",), ("J1939+2134", B1937), True),
    ],
)
def test_same_pulsar(one, other, same):
    assert same_pulsar(Pulsar(*one), Pulsar(*other)) is same
    assert same_pulsar(Pulsar(*other), Pulsar(*one)) is same
