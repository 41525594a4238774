"""Reference values that were computed outside this code, to six decimals."""

GAMES = ("incentive", "strategic", "price-taking")

# The paper's Example 2. N: (g in each game, S in each game, Σ I under `surplus` and `deficit`)
EXAMPLE_2 = {
    2: ((2.076034, 2.466339, 3.109772), (8.589390, 8.344042, 6.941524), (0.037674, -2.136121)),
    10: ((3.413862, 5.320543, 5.691515), (15.819072, 11.212174, 9.269836), (0.018470, -10.472384)),
    100: ((4.523435, 8.583469, 8.662911), (21.872992, 4.607846, 3.930363), (0.083819, -20.173867)),
    1000: ((4.839422, 9.530888, 9.551323), (23.935023, 1.606900, 1.415111), (0.073832, -23.322830)),
}


def example_2(count, game):
    """(g, S)"""
    totals, surpluses, _ = EXAMPLE_2[count]
    return totals[GAMES.index(game)], surpluses[GAMES.index(game)]


def example_2_credits(count, rule):
    return EXAMPLE_2[count][2][("surplus", "deficit").index(rule)]


def real_homes(path, game):
    """(g, S), from the table in the comment that heads the scenario."""
    (row,) = [line.split() for line in path.read_text().splitlines() if f"#   {game} " in line]
    return float(row[2]), float(row[3])
