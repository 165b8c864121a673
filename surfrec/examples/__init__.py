"""The generated data that the manual works on, whose truth is known. `surfrec examples` writes them."""
