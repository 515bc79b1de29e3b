"""The public filter classes, the Op that holds their likelihoods, and their results."""
