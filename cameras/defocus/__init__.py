"""Shape from focus: register a stack, measure its sharpness, and find the peak of each pixel's focus curve."""
