"""The paper's matrix indices."""
