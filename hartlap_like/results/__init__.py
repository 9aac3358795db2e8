"""What the studies return: one frozen class a study, with its table, its JSON and its figure."""
