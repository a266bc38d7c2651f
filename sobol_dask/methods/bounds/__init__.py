"""The paper's finite-sample bounds."""
