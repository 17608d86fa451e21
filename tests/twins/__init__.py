"""Every exact route against its naive twin: at each size, under each metric, and over time."""
