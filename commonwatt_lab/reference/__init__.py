"""The central solver. It sees every valuation, and shares no search code with the nodes."""
