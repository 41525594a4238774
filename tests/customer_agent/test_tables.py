"""Valuations as (quantity, willingness to pay) points."""

import pytest
from link import GENERAL, negotiate

from commonwatt import InputError
from commonwatt_lab import Customer, Scenario, load_scenario, run, solve
from commonwatt_lab.scenarios.customer import profile_of
from customer_agent.preferences import Preferences
from customer_agent.valuations.table import table_valuation
from utility_node.settings import Settings

PRICES = ((0, 14), (1, 9), (2.5, 1.5))

# points, then q and v(q) for a lone customer at C′ = 2g + 1
CASES = [
    (PRICES, 13 / 7, 11.5 + (9 + 33 / 7) / 2 * 6 / 7),  # 14 − 5q = 2q + 1
    (((1, 20), (1, 2), (9, 2)), 1, 20),  # on a step
    (((0.5, 20), (1, 10)), 1, 17.5),  # at the table's end
    (((1, 10), (5, 38), (6, 39)), 3, 24),  # totals, where the slope is 7
    (((0, 2), (2, 22), (3, 21)), 2, 22),  # totals, at their peak
]


@pytest.mark.parametrize(("points", "q", "value"), CASES)
def test_reference(points, q, value):
    (bill,) = solve(Scenario(cost="g^2 + g", customers=[Customer("a", points)])).incentive.customers
    assert (bill.q, bill.surplus) == pytest.approx((q, value - q * q - q))


@pytest.mark.parametrize("dynamics", GENERAL)
@pytest.mark.parametrize(("points", "q", "value"), CASES)
def test_dynamics(points, q, value, dynamics):
    outcome = negotiate(
        Settings("g^2+g", dynamics=dynamics), [Preferences(table_valuation(points))]
    )
    assert (outcome.failure, outcome.demands) == (None, pytest.approx([q]))


@pytest.mark.parametrize(
    "text",
    [
        "0,14\n1,9\n2.5,1.5",
        "price,kWh\n1.5,2.5\n9,1\n14,0",
        "demand price,energy\n1.5,2.5\n9,1\n14,0",
        "price,quantity\nEUR/kWh,kWh\n1.5,2.5\n9,1\n14,0",
        "Price curve,2026\nq,p\n0,14\n1,9\n2.5,1.5",
        "q,wtp,remarks\n0,14,cold room\n1,9,\n2.5,1.5,oven 2",
        "\ufeffMy curve, 2026 edition\r\n\r\nQuantity;WTP\r\n0;14\r\n1;9\r\n2,5;1,5\r\n;\r\n",
        "price\tquantity\n14\t0\n9\t1\n1.5\t2.5\n",
        'q,p\n"0","14",\n1,9,\n"2,5","1,5",\n',
    ],
)
def test_files_read_alike(tmp_path, text):
    (tmp_path / "curve.csv").write_bytes(text.encode())
    assert profile_of(Customer("a", str(tmp_path / "curve.csv"))).valuation == PRICES


def test_scenario_holds_points_or_names_their_file(tmp_path):
    (tmp_path / "homes").mkdir()
    (tmp_path / "homes/1,5.csv").write_text("0,14\n1,9\n2.5,1.5")
    (tmp_path / "homes/all.csv").write_text("id;valuation\nb;1,5.csv\nc;[[0,14],[1,9],[2.5,1.5]]")
    (tmp_path / "s.toml").write_text(
        'customers_file = "homes/all.csv"\nutility.cost = "9*g"\n'
        "[[customers]]\nvaluation = [[0, 14], [1, 9], [2.5, 1.5]]"
    )
    result = run(load_scenario(tmp_path / "s.toml"))
    assert result.converged
    assert [each.q for each in result.customers] == pytest.approx([1, 1, 1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,9\n1,5\n2,6", "curve.csv: .*price per unit rises at quantity 2"),
        ("1,1\n2,5", "read as totals, the units after quantity 1"),
        ("0,9\n2,7\n1,5", r"\(1, 5\) is out of order"),
        ("q,p\n0 kWh,14 EUR\n1,9\n4,0", "line 2: '0 kWh' is not a number"),
        ("1,5\n2,5", "two different amounts"),
        ("0,9\n1,n/a", "curve.csv, line 2: 'n/a' is not a number"),
        ("0,nine\n1,5\n2,1", "line 1: 'nine' is not a number"),
        ("0,9\n1,5,3", "line 2: expected a quantity and"),
        ("quantity,price", "no points"),
        ("".join(f"{i},{-i}\n" for i in range(20_000)), "more than 10,000 points"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_table_is_explained(tmp_path, text, message):
    (tmp_path / "curve.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        Customer("a", str(tmp_path / "curve.csv"))


@pytest.mark.parametrize("points", ["[1, 2]", "[[1, 2", "[" * 5000, [[1, 2, 3]], [1]], ids=range(5))
def test_points_must_be_pairs(points):
    with pytest.raises(InputError, match="write points as pairs"):
        Customer("a", points)
