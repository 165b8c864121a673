"""Bundle adjustment and georeferencing, with the covariance of the poses that they give."""
