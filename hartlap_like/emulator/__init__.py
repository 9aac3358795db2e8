"""A model that is learnt from a suite of simulations, with its own error in the likelihood."""
