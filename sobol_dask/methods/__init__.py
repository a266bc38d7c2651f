"""A folder for each method, and what they share: intervals, joint indices and a result's labels."""
