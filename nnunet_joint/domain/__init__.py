"""What the learner asks of a domain, and the values that the two exchange."""
