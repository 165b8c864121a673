"""From knowledge to answers: means, variances, sums and samples."""
