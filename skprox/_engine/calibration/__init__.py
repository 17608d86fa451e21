"""From the recall that a user states to the effort that delivers it, query by query.

=============== ====================================================================================
``validation``  Queries whose true neighbours are known. ``pushed`` makes those off the data.
``sweep``       What each of them needs.
``grades``      How that need rises with difficulty.
``planning``    The cheapest ``schedule`` that reaches a recall; ``radii`` does the same for balls.
``confidence``  Whether a sample shows that a recall is reached.
``doubt``       When an answer is searched for again.
``calibrating`` These steps on demand, from what ``state`` remembers.
``backend``     Answers each call on its schedule, or exactly. ``filtering`` and ``balls`` serve
                masks, and radii where scores bound nothing, through the k-nearest search.
``table``       The calibration of format version 1.
=============== ====================================================================================
"""
