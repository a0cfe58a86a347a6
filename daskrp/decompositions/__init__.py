"""Low-rank decompositions: one package each, with its plan, its passes and its iteration."""
