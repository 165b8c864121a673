"""Where each camera's sigma comes from: its noise, and its spatially correlated error."""
