"""The kinds of model: functions, templates, derivatives of simulations, and emulators.

The file of each kind reads its option, and holds all in which it differs from the base `Model`.
"""
