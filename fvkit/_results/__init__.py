"""What a solve or a run returns: states, budgets and probe series."""
