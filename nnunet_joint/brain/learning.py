"""The brain's part in training."""


class BrainLearning:
    """See `domain.learning.Learning`."""
