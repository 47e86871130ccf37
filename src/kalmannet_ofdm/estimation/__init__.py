"""From the evidence on each tone to a posterior of the channel."""
