"""Signs that a result may be wrong. They direct attention, and none is a diagnosis."""
