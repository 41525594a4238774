"""One offline HTML page for runs, studies and live markets."""
