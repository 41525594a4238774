"""Who is in the market: the roster, admission, bans and enrolment."""
