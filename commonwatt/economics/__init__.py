"""The public side of the model: the cost, the games and the bills."""
