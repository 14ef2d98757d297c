"""Self-contained HTML pages and their plots, and `spa-test report`."""
