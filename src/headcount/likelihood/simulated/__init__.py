"""What can be learnt from running a model forward, whether it is a model file or a user's own simulator."""
