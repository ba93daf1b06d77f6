"""The three kinds of filter that a fit gives: fixed ones, ones that change with every frame, and those for bleed."""
