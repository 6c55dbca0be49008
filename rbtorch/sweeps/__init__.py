"""Many runs from one command: `plan` or `search` lists the jobs, and `dispatch` runs them."""
