"""The structures exactly as their paper gives them: slower than the default, with a guarantee."""
