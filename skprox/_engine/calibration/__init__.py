"""From the recall that a user states to the search parameters that deliver it.

``validation`` makes queries whose true neighbours are known, ``table`` holds the recall that was
measured on them, and ``backend`` answers each call with the cheapest parameters that suffice.
``filtering`` and ``balls`` serve masks and radius queries through that same k-nearest search.
"""
