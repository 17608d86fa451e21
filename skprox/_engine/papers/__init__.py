"""What the papers' own structures share. Each method keeps those in its ``_paper`` folder."""
