"""The Kalman update, and what it estimates on the way: noise, outliers, the prior and the basis."""
