"""What a solution says about the prior and the noise, and how much it has learned."""
