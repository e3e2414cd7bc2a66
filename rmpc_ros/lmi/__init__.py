"""The paper's mathematics: stacked prediction, Lemma 1, its linearisation and the certificates."""
