"""Fitting the model to single images: expectation, maximisation and the schedule."""
