"""The domain of brain MRI. The learner reaches it only through `domain.DOMAIN`."""
