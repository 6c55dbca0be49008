"""Each result of the paper, measured on the real buffer, samplers and linear agent."""
