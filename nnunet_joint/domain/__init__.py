"""What the learner asks of a domain, such as brain MRI, and the values that the two exchange."""
