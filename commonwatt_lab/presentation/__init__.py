"""Reports, the dashboard and the paper's figures."""
