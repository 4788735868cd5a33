"""Standard errors, confidence sets and the test of identifiability."""
