"""Formulations, which turn a classified tile into a method's problem and its solution back."""
